//! What a user chooses for a store, as plain values with their text forms.

mod io_backend;
pub(crate) mod param_choices;
mod pinning;
mod retention;

pub use self::io_backend::IoBackend;
pub use self::pinning::Pinning;
pub use self::retention::Retention;
pub(crate) use self::retention::{Settings, validate_retention};
