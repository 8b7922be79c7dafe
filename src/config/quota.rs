//! A quota and its time zone, as people write them.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use jiff::tz::TimeZoneDatabase;

use super::text_value;
use super::units::split_rate;

/// The largest integer of a structured header (RFC 9651 §3.3.1). A double holds it exactly.
pub const LARGEST_QUOTA: u64 = 999_999_999_999_999;

/// So many requests in each day, week or month of the calendar.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Quota {
    pub count: u64,
    pub period: Period,
}
text_value!(
    Quota,
    "a quota, such as \"10000/month\", \"500/week\" or \"100/day\""
);

/// A stretch of the calendar. The order is that of a quota's stored counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Period {
    Day,
    /// From Monday, as in ISO 8601.
    Week,
    Month,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum InvalidQuota {
    #[error(
        "{0:?} is not a quota; write a whole number, without separators, and day, week or month: \
         \"10000/month\". Any other period is a `rate`"
    )]
    Unreadable(String),
    #[error("the count of {0:?} must be from 1 to {LARGEST_QUOTA}")]
    OutOfRange(String),
}

impl Period {
    /// Reads a period in lower case.
    pub(super) fn named(text: &str) -> Option<Self> {
        let text = text.trim();
        match text.strip_prefix('1').unwrap_or(text).trim_start() {
            "day" | "days" | "d" => Some(Self::Day),
            "week" | "weeks" | "w" => Some(Self::Week),
            "month" | "months" | "mo" => Some(Self::Month),
            _ => None,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Day => "day",
            Self::Week => "week",
            Self::Month => "month",
        }
    }
}

impl Quota {
    /// Roughly, since periods differ in length.
    pub fn per_second(self) -> f64 {
        let days = match self.period {
            Period::Day => 1,
            Period::Week => 7,
            Period::Month => 30,
        };
        self.count as f64 / Duration::from_hours(24 * days).as_secs_f64()
    }
}

impl FromStr for Quota {
    type Err = InvalidQuota;

    fn from_str(text: &str) -> Result<Self, InvalidQuota> {
        let unreadable = || InvalidQuota::Unreadable(text.into());
        let (count, period) = split_rate(text).ok_or_else(unreadable)?;
        let period = Period::named(&period).ok_or_else(unreadable)?;

        if !(1..=LARGEST_QUOTA).contains(&count) {
            return Err(InvalidQuota::OutOfRange(text.into()));
        }
        Ok(Self { count, period })
    }
}

impl fmt::Display for Quota {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.count, self.period.name())
    }
}

/// A zone of the IANA database. Two are equal if their names are.
#[derive(Clone)]
pub struct TimeZone(pub jiff::tz::TimeZone);
text_value!(TimeZone, "a time zone, such as \"Europe/Paris\"");

#[derive(Debug, thiserror::Error)]
#[error("{0:?} is not a time zone; write its IANA name, such as \"Europe/Paris\" or \"UTC\"")]
pub struct UnknownTimeZone(String);

impl TimeZone {
    pub fn name(&self) -> &str {
        self.0.iana_name().unwrap_or("UTC")
    }
}

impl Default for TimeZone {
    fn default() -> Self {
        Self(jiff::tz::TimeZone::UTC)
    }
}

impl FromStr for TimeZone {
    type Err = UnknownTimeZone;

    fn from_str(name: &str) -> Result<Self, UnknownTimeZone> {
        // jiff turns to its own copy only if the system has no zones at all. Some have only a few.
        let found =
            jiff::tz::TimeZone::get(name).or_else(|_| TimeZoneDatabase::bundled().get(name));
        match found {
            Ok(zone) if !zone.is_unknown() => Ok(Self(zone)),
            _ => Err(UnknownTimeZone(name.into())),
        }
    }
}

impl PartialEq for TimeZone {
    fn eq(&self, other: &Self) -> bool {
        self.name() == other.name()
    }
}

impl fmt::Debug for TimeZone {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quotas_read_as_people_write_them() {
        for (text, expected) in [
            ("10000/month", Some("10000/month")),
            (" 5 requests per Week ", Some("5/week")),
            ("5000000000/1d", Some("5000000000/day")),
            ("0/day", None),
            ("1000000000000000/day", None),
            ("10,000/month", None),
            ("1/hour", None),
            ("1/m", None),
            ("1/11d", None),
            ("1/2 months", None),
            ("month", None),
        ] {
            let printed = text.parse::<Quota>().ok().map(|quota| quota.to_string());
            assert_eq!(printed.as_deref(), expected, "{text}");
        }
    }
}
