//! Rewinds: the reorg window, which keeps recent layouts (`window.rs`), and the rebuilding of older ones (`deep.rs`).

mod deep;
mod era;
mod read_back;
mod split;
mod window;

pub(crate) use self::window::{SealInterval, Tip};
