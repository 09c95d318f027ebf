//! The example chain under Commonware's own simulator, and as real processes.
//!
//! `COLESTORE_SEEDS=N` runs each simulation with N seeds, and `COLESTORE_SEED=N` repeats one.

mod engine;
mod ledger;
mod processes;
mod simulation;
