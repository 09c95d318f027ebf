//! The commands of the `transfers` program.

pub mod compare;
pub mod process;
pub mod run;
