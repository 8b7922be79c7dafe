//! Time, read once per request and passed in, so that policy tests can simulate it.

use std::sync::LazyLock;
use std::time::{Duration, Instant, SystemTime};

/// Credentials are judged by the wall clock. Limits and caches use the steady one, which a clock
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

/// Unix seconds of an RFC 3339 time.
pub fn parse_time(text: &str) -> Result<f64, String> {
    match text.parse::<jiff::Timestamp>() {
        Ok(time) => Ok(time.as_millisecond() as f64 / 1000.0),
        Err(_) => Err("expected a time with its offset, such as 2027-06-01T00:00:00Z".into()),
    }
}

pub fn format_time(seconds: f64) -> String {
    jiff::Timestamp::from_second(seconds as i64)
        .map_or_else(|_| "never".into(), |time| time.to_string())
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

/// A Unix time that may be in seconds or in milliseconds. As milliseconds, the smaller ones would be before 1974.
pub fn in_seconds(time: f64) -> f64 {
    if time < 1e11 { time } else { time / 1000.0 }
}
