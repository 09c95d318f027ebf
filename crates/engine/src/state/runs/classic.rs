//! The runs of a `classic` store: one list, in which each run is a link of the digest's hash chain.

use std::sync::Arc;

use colestore_proof::internal::{Encoder, Hash, ZERO, link_hash};
use colestore_runtime::Pages;

use super::show_link;
use crate::Result;
use crate::context::StoreContext;
use crate::run::Run;

#[derive(Clone)]
pub(super) struct RunChain {
    /// Oldest first.
    pub(super) runs: Vec<Arc<Run>>,
    /// `chains[i]` covers the first `i` runs.
    chains: Vec<Hash>,
}

impl RunChain {
    pub(super) fn new(context: &StoreContext, runs: Vec<Arc<Run>>) -> Self {
        let mut chains = vec![ZERO];
        for (index, run) in runs.iter().enumerate() {
            chains.push(link_hash(context.params.hash, &run.link(), &chains[index]));
        }
        Self { runs, chains }
    }

    pub(super) fn hash(&self) -> Hash {
        self.chains[self.runs.len()]
    }

    pub(super) fn refreshed(&self) -> Self {
        Self { runs: self.runs.iter().map(Run::newest).collect(), chains: self.chains.clone() }
    }

    pub(super) fn prove(&self, pages: &mut Pages<'_>, out: &mut Encoder<'_>) -> Result<()> {
        for (run, older) in self.runs.iter().zip(&self.chains).rev() {
            if show_link(&run.link(), out, |question, out| run.prove(pages, question, out))? {
                out.hash(older);
                return Ok(());
            }
        }
        out.end();
        Ok(())
    }
}
