//! Why a proof is rejected.

use core::fmt;

/// The reason that [`verify`](crate::verify) refused a proof.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum VerifyError {
    /// The caller's key or range is not one that a store can be asked about.
    InvalidQuestion(&'static str),
    /// The proof has this format version, which this release does not know.
    UnknownVersion(u8),
    /// The proof was made for another key, height or range.
    OtherQuestion,
    /// The bytes are not a proof in the one valid encoding.
    Malformed(&'static str),
    /// The proof hides a place where a version could lie.
    Incomplete(&'static str),
    /// The proof does not hash to the digest.
    WrongDigest,
}

impl fmt::Display for VerifyError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::InvalidQuestion(cause) => write!(f, "invalid question: {cause}"),
            Self::UnknownVersion(version) => {
                write!(f, "the proof has format version {version}, and this release reads 1 to 4, 7 and 8: upgrade it")
            }
            Self::OtherQuestion => f.write_str("the proof was made for another key, height or range"),
            Self::Malformed(cause) => write!(f, "the proof is malformed: {cause}"),
            Self::Incomplete(cause) => write!(f, "the proof is incomplete: {cause}"),
            Self::WrongDigest => f.write_str("the proof does not match the digest"),
        }
    }
}

impl core::error::Error for VerifyError {}
