//! Large arrays that take their memory straight from the kernel, and give it back when they are dropped.
//!
//! An allocator would keep that memory for the thread that freed it, and might write zeros over all of it at once.

mod mapping;
mod words;
mod zeroed;

pub use words::Words;
pub use zeroed::ZeroedBytes;
