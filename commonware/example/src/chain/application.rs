//! The chain's rules: how a block is made, and what it does to the balances.

use commonware_consensus::marshal::ancestry::Ancestry;
use commonware_cryptography::sha256::Digest;
use commonware_glue::stateful::db::{DatabaseSet, Merkleized as _, Shared};
use commonware_glue::stateful::{Application, Finality, Input, Proposed};
use commonware_storage::qmdb::any::batch::Slot;
use futures::StreamExt;
use rand::RngExt;

use super::super::{Db, Target, target};
use crate::block::{Context, Transfer, account_key};
use crate::meter::{Meter, Metered, Step};
use crate::settings::{Finalized, OPENING_BALANCE, Scheme, Settings};
use crate::stores::Runtime;

pub type Accounts<E> = Metered<Shared<Db<E>>>;
pub type Block = crate::block::Block<Target>;
type Batch<E> = <Accounts<E> as DatabaseSet<E>>::Unmerkleized;
type Merkleized<E> = <Accounts<E> as DatabaseSet<E>>::Merkleized;
type Reader<E> = <Accounts<E> as DatabaseSet<E>>::Readers;

#[derive(Clone)]
pub struct Transfers {
    pub(super) settings: Settings,
    pub(super) meter: Meter,
}

impl Transfers {
    /// Makes the transfers whose accounts exist and can pay, and then opens the block's new accounts.
    async fn execute<E: Runtime>(&self, batch: Batch<E>, height: u64, transfers: &[Transfer]) -> Merkleized<E> {
        let mut accounts: Vec<u32> = transfers.iter().flat_map(|transfer| [transfer.from, transfer.to]).collect();
        accounts.sort_unstable();
        accounts.dedup();
        let keys: Vec<Digest> = accounts.iter().copied().map(account_key).collect();
        let keys: Vec<&Digest> = keys.iter().collect();
        // A validator whose store fails must stop. It must not call the block invalid.
        let (before, staged) = self.meter.time(Step::Read, batch.stage(&keys)).await.expect("the store must read");

        let mut balances = before.clone();
        for transfer in transfers {
            let [from, to] =
                [transfer.from, transfer.to].map(|account| accounts.partition_point(|&other| other < account));
            let amount = u64::from(transfer.amount);
            if balances[from] >= Some(amount) && balances[to].is_some() {
                balances[from] = balances[from].map(|balance| balance - amount);
                balances[to] = balances[to].map(|balance| balance + amount);
            }
        }
        let slot = |(after, before): (Option<u64>, _)| after.filter(|_| after != before).map_or(Slot::Keep, Slot::Put);
        let slots = balances.into_iter().zip(before).map(slot).collect();
        let opened = self.settings.opened_by(height).map(|account| (account_key(account), Some(OPENING_BALANCE)));
        let merkleized = self.meter.time(Step::Merkleize, staged.merkleize(slots, opened.collect())).await;
        merkleized.expect("the store must take the block")
    }
}

impl<E: Runtime> Application<E> for Transfers {
    type SigningScheme = Scheme;
    type Context = Context;
    type Block = Block;
    type Databases = Accounts<E>;
    type Captured = ();
    type Provider = ();
    type Input = ();

    fn sync_targets(block: &Block) -> Target {
        block.target.to_owned()
    }

    async fn genesis(&mut self) -> Block {
        Block::genesis(Accounts::<E>::initial_sync_targets())
    }

    async fn propose(
        &mut self,
        (mut runtime, context): (E, Context),
        ancestry: impl Ancestry<Block>,
        batch: Batch<E>,
        _: Input<(), ()>,
    ) -> Option<Proposed<Self, E>> {
        let height = Box::pin(ancestry).next().await?.inner().height.next();
        if !self.settings.block_time.is_zero() {
            runtime.sleep(self.settings.block_time).await;
        }
        let open = self.settings.opened_by(height.get()).start;
        let count = if open == 0 { 0 } else { runtime.random_range(self.settings.transfers.clone()) };
        let mut random: rand::rngs::Xoshiro256PlusPlus = rand::SeedableRng::from_rng(&mut runtime);
        let mut below = |limit| random.random_range(0..limit);
        let transfers: Vec<_> =
            (0..count).map(|_| Transfer { from: below(open), to: below(open), amount: 1 + below(100) }).collect();
        let merkleized = self.execute::<E>(batch, height.get(), &transfers).await;
        let block = Block { context, height, transfers, root: merkleized.root(), target: target::<E>(&merkleized) };
        Some(Proposed { block, merkleized })
    }

    async fn process(
        &mut self,
        _: (E, Context),
        ancestry: impl Ancestry<Block>,
        batch: Batch<E>,
        _: Finality,
    ) -> Option<Merkleized<E>> {
        let block = Box::pin(ancestry).next().await?;
        let block = block.inner();
        let merkleized = self.execute::<E>(batch, block.height.get(), &block.transfers).await;
        // The glue checks the target.
        (merkleized.root() == block.root).then_some(merkleized)
    }

    async fn capture(&mut self, _: (E, Context), _: &Block, _: &Merkleized<E>, _: Reader<E>) {}

    async fn finalized(&mut self, _: (E, Context), block: &Block, (): (), accounts: Reader<E>) {
        let root = accounts.read().await.root();
        let time = self.meter.take();
        (self.settings.observer)(&Finalized { height: block.height.get(), root, transfers: &block.transfers, time });
    }
}
