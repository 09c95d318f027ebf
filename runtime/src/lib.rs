//! The I/O layer of colestore.
