//! Every documented item of every release, named with its exact type. These tests pass by compiling.
//!
//! The files beside this one have the items of release 0.1.0, and each folder has those that a later release added.
//!
//! `docs/compatibility.md` promises that these items stay. So when a line here stops compiling, mend the library and
//! leave the line alone. A later release adds its own items, in a folder of its own.

#![allow(clippy::type_complexity, reason = "spelling out the types is the point")]

/// Requires that a type implements all the traits that follow it.
macro_rules! implements {
    ($type:ty: $($bounds:tt)+) => {{
        fn check<T: $($bounds)+>() {}
        check::<$type>();
    }};
}

/// Requires that a struct has these public fields, with exactly these types.
macro_rules! has_fields {
    ($type:ty { $($field:ident: $field_type:ty),+ $(,)? }) => {
        $(let _: fn(&mut $type) -> &mut $field_type = |value| &mut value.$field;)+
    };
}

/// Requires that an enum has a variant with these named fields, of exactly these types.
macro_rules! has_variant {
    ($type:ident::$variant:ident { $($field:ident: $field_type:ty),+ }) => {
        $(let _: fn($type) -> Option<$field_type> = |value| match value {
            $type::$variant { $field, .. } => Some($field),
            _ => None,
        };)+
    };
}

#[path = "../common/process.rs"]
mod process;

#[cfg(feature = "evm")]
mod evm;
mod proof;
mod released;
#[cfg(feature = "server")]
mod server;
mod store;
mod v0_1_1;
mod v0_2_0;

use std::fmt::Debug;
use std::panic::{RefUnwindSafe, UnwindSafe};

/// A type that can be printed, moved and shared between threads.
trait Shareable: Debug + Send + Sync + Unpin {}
impl<T: Debug + Send + Sync + Unpin> Shareable for T {}

/// A type that can also be cloned, and held across `catch_unwind`.
trait Data: Shareable + Clone + UnwindSafe + RefUnwindSafe + 'static {}
impl<T: Shareable + Clone + UnwindSafe + RefUnwindSafe + 'static> Data for T {}
