//! Going back: the window of recent layouts, and the rebuilding of older ones.

mod deep;
mod era;
mod read_back;
mod split;
mod window;

pub use self::window::Retention;
pub(crate) use self::window::{SealInterval, Settings, Tip};
