//! The chain on one store. The parent module gives `Db`, `Target`, `target` and `start_resolver`.

mod application;
mod validator;

pub use self::application::{Accounts, Block, Transfers};
pub use self::validator::{Validator, start};
