//! The two named sets of consensus parameters.

use core::fmt;
use core::str::FromStr;

use super::Params;
use crate::ParseError;

/// A named set of consensus parameters. Its text forms are `classic` and `compact`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Preset {
    /// [`Params::default`]: no eras. An archive is smallest under it.
    #[default]
    Classic,
    /// [`Params::compact`]: eras and key directories.
    Compact,
}

impl From<Preset> for Params {
    fn from(preset: Preset) -> Self {
        match preset {
            Preset::Classic => Self::default(),
            Preset::Compact => Self::compact(),
        }
    }
}

impl fmt::Display for Preset {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Classic => "classic",
            Self::Compact => "compact",
        })
    }
}

impl FromStr for Preset {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let names = [("classic", Self::Classic), ("compact", Self::Compact)];
        let found = names.into_iter().find(|(name, _)| name.eq_ignore_ascii_case(text));
        found.map(|(_, preset)| preset).ok_or(ParseError("the preset is classic or compact"))
    }
}
