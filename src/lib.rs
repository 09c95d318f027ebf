//! A durable, authenticated state store for blockchain validators.
