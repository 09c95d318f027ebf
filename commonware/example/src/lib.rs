//! A chain of transfers between numbered accounts, on `commonware-glue`.
//!
//! `chain/` is the application and its validator, and names no store. Each module in `stores/` gives the type alias `Db`,
//! with that store's settings, and then includes `chain/` as it is.
//!
//! It shows how a store is wired in, and is no ledger: proposers make transfers up, nobody signs them, and the
//! validators' keys are public.

pub mod block;
pub mod meter;
pub mod settings;
pub mod stores;
pub mod tools;
