//! Diffs and subscriptions.

use std::iter::FusedIterator;
use std::time::Duration;

use colestore::{
    Block, BlockInfo, Bytes, ChainEvent, Diff, Height, KeyChange, KeyRange, Result, Snapshot, Store, Subscription,
};

use crate::{Data, Shareable};

#[test]
fn diffs_keep_their_types() {
    let _: fn(&Snapshot, &KeyRange, Height, Height) -> Result<Diff> = Snapshot::diff;
    implements!(Diff: Shareable + FusedIterator<Item = Result<KeyChange>> + 'static);
    has_fields!(KeyChange { key: Bytes, old: Option<Bytes>, new: Option<Bytes> });
    implements!(KeyChange: Data + Eq);
}

#[test]
fn subscriptions_keep_their_types() {
    let _: fn(&Store) -> Subscription = Store::subscribe;
    let _: fn(&Store, Height) -> Result<Subscription> = Store::subscribe_from;
    let _: fn(Subscription) -> Subscription = Subscription::with_writes;
    let _: fn(&mut Subscription, Duration) -> Result<Option<ChainEvent>> = Subscription::next_timeout;
    fn _next(subscription: &mut Subscription) -> impl Future<Output = Option<Result<ChainEvent>>> + Send {
        subscription.next_async()
    }
    implements!(Subscription: Shareable + FusedIterator<Item = Result<ChainEvent>> + 'static);

    has_variant!(ChainEvent::Committed { info: BlockInfo, block: Option<Block> });
    has_variant!(ChainEvent::Rewound { info: BlockInfo });
    implements!(ChainEvent: Data);
}
