//! The policies, and the names by which they are chosen.

use std::fmt;
use std::str::FromStr;

/// The rule by which a full cache chooses the row to evict.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum EvictionPolicy {
    /// The fewest hits to come, as learned from how soon rows like it were used again.
    #[default]
    Forecast,
    /// The fewest hits per unit of time since the last refresh. Written `priority`, or `priority:1.5`.
    Priority {
        /// The exponent on hits, in hundredths. 100 is the published rule.
        exponent_percent: u16,
    },
    /// The largest smoothed gap between accesses, counting the gap that is still open.
    Dewma,
    /// As `Dewma`, but a row's first gap is not discounted.
    Cdewma,
    /// The largest smoothed gap between past accesses.
    Ewma,
    /// The largest mean of the last ten gaps.
    MovingAverage,
    /// The largest smoothed gap, over the last ten gaps only.
    Hybrid,
    /// The least recently used.
    Lru,
    /// The first to have come in.
    Fifo,
}

impl EvictionPolicy {
    const PRIORITY: Self = Self::Priority { exponent_percent: 100 };

    /// Every policy, each with its usual settings.
    pub const ALL: &[Self] = &[
        Self::Forecast,
        Self::PRIORITY,
        Self::Dewma,
        Self::Cdewma,
        Self::Ewma,
        Self::MovingAverage,
        Self::Hybrid,
        Self::Lru,
        Self::Fifo,
    ];
}

impl fmt::Display for EvictionPolicy {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(match *self {
            Self::Forecast => "forecast",
            Self::PRIORITY => "priority",
            Self::Priority { exponent_percent } => {
                return formatter.pad(&format!("priority:{}", f64::from(exponent_percent) / 100.0));
            }
            Self::Dewma => "dewma",
            Self::Cdewma => "cdewma",
            Self::Ewma => "ewma",
            Self::MovingAverage => "moving-average",
            Self::Hybrid => "hybrid",
            Self::Lru => "lru",
            Self::Fifo => "fifo",
        })
    }
}

impl FromStr for EvictionPolicy {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let name = text.trim().to_ascii_lowercase().replace('_', "-");
        if name == "default" {
            return Ok(Self::default());
        }
        if let Some(exponent) = name.strip_prefix("priority:") {
            return match exponent.parse::<f64>() {
                Ok(exponent @ 0.0..=10.0) => {
                    Ok(Self::Priority { exponent_percent: (exponent * 100.0).round() as u16 })
                }
                _ => {
                    Err(format!("the exponent in {text:?} must be a number from 0 to 10, as in priority:1.5"))
                }
            };
        }
        Self::ALL.iter().copied().find(|policy| policy.to_string() == name).ok_or_else(|| {
            let names: Vec<String> = Self::ALL.iter().map(Self::to_string).collect();
            format!("there is no eviction policy {text:?}; choose default, {}", names.join(", "))
        })
    }
}
