//! Large arrays that take their memory straight from the kernel, and give it back when they are dropped.
//!
//! An allocator would keep that memory for the thread that freed it, and might write zeros over all of it at once.

mod mapping;
mod words;
mod zeroed;

pub use words::Words;
pub use zeroed::ZeroedBytes;

/// Has glibc's allocator give its free memory back to the kernel. That holds up other threads' allocations for a moment, so
/// call it only after a long job.
#[allow(unsafe_code)]
pub fn release_free_memory() {
    // SAFETY: it takes the allocator's own locks, and touches only free memory.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::malloc_trim(0)
    };
}
