//! What takes the place of `bootstrap.rs` in a build without the `backup` feature.

use std::path::Path;

use colestore_engine::{Cancellation, Digest, Error, Options, Result, Status};

use super::{Incoming, Restored, Wanted};
use crate::follow::interruption::Interruption;
use crate::follow::leader::Leader;

pub(in crate::follow) enum Bootstrap {}

impl Bootstrap {
    pub fn new(_: &Path) -> Result<Self> {
        Err(Error::InvalidInput("cannot bootstrap: this build lacks the `backup` feature".to_owned()))
    }

    pub(super) async fn choose_block(
        &self,
        _: &Leader,
        _: &Status,
        _: Option<Digest>,
        _: &Cancellation,
    ) -> Result<Option<Wanted>, Interruption> {
        match *self {}
    }

    pub(super) async fn restore(
        &self,
        _: Options,
        _: Incoming,
        _: Wanted,
        _: Cancellation,
    ) -> Result<Restored, Interruption> {
        match *self {}
    }
}
