//! JSON-RPC errors, with the codes that Ethereum's clients expect.

use alloy_primitives::Bytes;
use alloy_sol_types::{GenericContractError, SolInterface};
use jsonrpsee::types::ErrorObjectOwned;
use jsonrpsee::types::error::{OVERSIZED_RESPONSE_CODE, OVERSIZED_RESPONSE_MSG};

pub const MAX_REPLY_BYTES: usize = 16 << 20;

pub type Result<T, E = Error> = std::result::Result<T, E>;

pub struct Error(pub ErrorObjectOwned);

impl Error {
    /// The request is well formed, but cannot be served.
    pub fn refused(message: impl Into<String>) -> Self {
        Self::new(-32000, message)
    }

    pub fn over_limit(message: impl Into<String>) -> Self {
        Self::new(-32005, message)
    }

    /// What jsonrpsee says of a reply that is over its limit.
    pub fn too_big() -> Self {
        let limit = format!("Exceeded max limit of {MAX_REPLY_BYTES}");
        Self(ErrorObjectOwned::owned(OVERSIZED_RESPONSE_CODE, OVERSIZED_RESPONSE_MSG, Some(limit)))
    }

    pub fn unsupported(message: impl Into<String>) -> Self {
        Self::new(-32601, message)
    }

    pub fn invalid_params(message: impl Into<String>) -> Self {
        Self::new(-32602, message)
    }

    pub fn pruned(height: u64) -> Self {
        Self::new(4444, format!("pruned history unavailable: this validator does not keep block {height}"))
    }

    pub fn reverted(output: Bytes) -> Self {
        let message = match GenericContractError::abi_decode(&output) {
            Ok(GenericContractError::Revert(revert)) => format!("execution reverted: {}", revert.reason),
            Ok(other) => format!("execution reverted: {other}"),
            Err(_) => "execution reverted".to_owned(),
        };
        Self(ErrorObjectOwned::owned(3, message, Some(output)))
    }

    fn new(code: i32, message: impl Into<String>) -> Self {
        Self(ErrorObjectOwned::owned(code, message, None::<()>))
    }
}

impl<E: Into<anyhow::Error>> From<E> for Error {
    fn from(error: E) -> Self {
        Self::refused(format!("{:#}", error.into()))
    }
}
