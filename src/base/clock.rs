//! Time, read once per request and passed in, so that policy tests can simulate it.
//!
//! A time from outside is read by [`parse_time`] or [`in_seconds`], wherever it stands.

use std::sync::LazyLock;
use std::time::{Duration, Instant, SystemTime};

use jiff::SignedDuration;
use jiff::civil::DateTime;
use jiff::fmt::temporal::Pieces;

const EPOCH: DateTime = DateTime::constant(1970, 1, 1, 0, 0, 0, 0);

/// Credentials are judged by the wall clock. Limits and caches use the monotonic one, which a clock
/// step does not move.
#[derive(Clone, Copy, Debug)]
pub struct Now {
    pub unix: Duration,
    pub monotonic: Duration,
}

impl Now {
    pub fn read() -> Self {
        let unix = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Self {
            unix,
            monotonic: monotonic(),
        }
    }

    pub fn after(self, wait: Duration) -> Self {
        Self {
            unix: self.unix + wait,
            monotonic: self.monotonic + wait,
        }
    }

    pub fn seconds(self) -> f64 {
        self.unix.as_secs_f64()
    }
}

/// Time since the process first asked.
pub fn monotonic() -> Duration {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    START.elapsed()
}

/// Text that is not an RFC 3339 time.
#[derive(Debug, thiserror::Error)]
#[error("expected a time with its offset, such as 2027-06-01T00:00:00Z")]
pub struct NotATime;

/// Unix seconds of an RFC 3339 time (§5.6).
///
/// It goes by the calendar, since jiff's timestamps end a day short of 9999-12-31T23:59:59Z, which
/// is how many systems write "never".
pub fn parse_time(text: &str) -> Result<f64, NotATime> {
    let pieces = Pieces::parse(text).map_err(|_| NotATime)?;
    let (Some(time), Some(offset)) = (pieces.time(), pieces.to_numeric_offset()) else {
        return Err(NotATime);
    };

    let local = pieces.date().to_datetime(time).duration_since(EPOCH);
    Ok(local.as_millis() as f64 / 1000.0 - f64::from(offset.seconds()))
}

/// Unix seconds of a number that counts seconds, milliseconds, microseconds or nanoseconds.
///
/// Each finer unit starts where it means September 2001. So every time from then to the end of the
/// year 9999 is read rightly in any of them, and no past time passes for the far future.
pub fn in_seconds(time: f64) -> f64 {
    match time {
        1e18.. => time / 1e9,
        1e15.. => time / 1e6,
        1e12.. => time / 1e3,
        _ => time,
    }
}

/// RFC 3339 in UTC, to the second. What lies beyond the year 9999 is "never".
pub fn format_time(seconds: f64) -> String {
    match EPOCH.checked_add(SignedDuration::from_secs(seconds as i64)) {
        Ok(time) => format!("{time}Z"),
        Err(_) => "never".into(),
    }
}

/// A length of time as a person would say it: "45 s", "4 min", "3 days".
pub fn roughly(seconds: f64) -> String {
    match seconds.abs().round() as u64 {
        s @ ..120 => format!("{s} s"),
        s @ ..7200 => format!("{} min", s / 60),
        s @ ..172_800 => format!("{} h", s / 3600),
        s => format!("{} days", s / 86_400),
    }
}

/// Rounded up, so that waiting this long is always enough.
pub fn whole_seconds(wait: Duration) -> u64 {
    wait.as_secs() + u64::from(wait.subsec_nanos() > 0)
}

#[cfg(test)]
mod tests {
    use super::*;

    const END_OF_9999: f64 = 253_402_300_799.0;

    #[test]
    fn a_number_is_the_same_time_in_every_unit() {
        for seconds in [1e9, 1_700_000_000.0, END_OF_9999] {
            for per_second in [1.0, 1e3, 1e6, 1e9] {
                let read = in_seconds(seconds * per_second);
                assert!((read - seconds).abs() < 0.001, "{seconds} × {per_second}");
            }
        }
        for unchanged in [-1.0, 0.0, 999_999_999_999.0, f64::INFINITY] {
            assert_eq!(in_seconds(unchanged), unchanged);
        }
    }

    #[test]
    fn text_needs_a_date_a_time_and_an_offset() {
        for (text, seconds) in [
            ("1970-01-01T00:00:01.5Z", Some(1.5)),
            ("1970-01-01 09:00:00+09", Some(0.0)),
            ("9999-12-31T23:59:59Z", Some(END_OF_9999)),
            ("9999-12-31T23:59:59-01:00", Some(END_OF_9999 + 3600.0)),
            ("2027-06-01T00:00:00", None),
            ("2027-06-01", None),
            ("2027-02-30T00:00:00Z", None),
            ("", None),
        ] {
            assert_eq!(parse_time(text).ok(), seconds, "{text}");
        }
    }

    #[test]
    fn times_print_to_the_end_of_the_year_9999() {
        for (seconds, text) in [
            (1.9, "1970-01-01T00:00:01Z"),
            (END_OF_9999, "9999-12-31T23:59:59Z"),
            (END_OF_9999 + 1.0, "never"),
            (f64::INFINITY, "never"),
        ] {
            assert_eq!(format_time(seconds), text);
        }
    }
}
