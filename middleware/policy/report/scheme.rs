//! The names of the schemes.

use std::{fmt, str::FromStr};

use super::{Composer, aaw, afw, at, auto, bs, coarse, multilevel, optimal, ts, weighted};

/// How reports are composed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Scheme {
    /// The slots that changed in the last period.
    At,
    /// Slots and positions for the last ten periods.
    Ts,
    /// Nested bit sequences, each marking the newer half of the one above.
    Bs,
    /// `ts`, but `bs` once after a client has sent a position outside the window.
    Afw,
    /// As `afw`, or a widened `ts` if that is smaller.
    Aaw,
    /// Bit sequences cut where the clients' absences make false doubts fewest.
    Optimal,
    /// `bs` over equal blocks.
    Coarse,
    /// `bs` over blocks that are smaller where changes are frequent.
    Weighted,
    /// A `bs` per level of block size, zoomed in on the hot blocks.
    Multilevel,
    /// The window and the number of slots that cost the fewest bytes, revalidation included.
    #[default]
    Auto,
}

impl Scheme {
    /// Every scheme.
    pub const ALL: [Self; 10] = [
        Self::At,
        Self::Ts,
        Self::Bs,
        Self::Afw,
        Self::Aaw,
        Self::Optimal,
        Self::Coarse,
        Self::Weighted,
        Self::Multilevel,
        Self::Auto,
    ];

    fn name(self) -> &'static str {
        match self {
            Self::At => "at",
            Self::Ts => "ts",
            Self::Bs => "bs",
            Self::Afw => "afw",
            Self::Aaw => "aaw",
            Self::Optimal => "optimal",
            Self::Coarse => "coarse",
            Self::Weighted => "weighted",
            Self::Multilevel => "multilevel",
            Self::Auto => "auto",
        }
    }

    pub(super) fn composer(self) -> Box<dyn Composer> {
        match self {
            Self::At => Box::new(at::At),
            Self::Ts => Box::new(ts::Ts),
            Self::Bs => Box::new(bs::Bs),
            Self::Afw => Box::<afw::Afw>::default(),
            Self::Aaw => Box::<aaw::Aaw>::default(),
            Self::Optimal => Box::<optimal::Optimal>::default(),
            Self::Coarse => Box::<coarse::Coarse>::default(),
            Self::Weighted => Box::<weighted::Weighted>::default(),
            Self::Multilevel => Box::<multilevel::Multilevel>::default(),
            Self::Auto => Box::<auto::Auto>::default(),
        }
    }
}

impl fmt::Display for Scheme {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.name())
    }
}

/// A name that no scheme has.
#[derive(Debug, thiserror::Error)]
#[error("there is no report scheme {0:?}; choose one of {names}", names = Scheme::ALL.map(Scheme::name).join(", "))]
pub struct UnknownScheme(String);

impl FromStr for Scheme {
    type Err = UnknownScheme;

    fn from_str(name: &str) -> Result<Self, UnknownScheme> {
        let named = |scheme: &Self| scheme.name().eq_ignore_ascii_case(name.trim());
        Self::ALL.into_iter().find(named).ok_or_else(|| UnknownScheme(name.to_owned()))
    }
}
