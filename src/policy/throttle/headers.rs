//! Tells a client where it stands with its limits.
//!
//! `RateLimit-Policy` and `RateLimit` follow draft-ietf-httpapi-ratelimit-headers, §3 and §4.
//! `X-RateLimit-*` is a convention with no specification, and has room for only one limit.

use std::cmp::Reverse;
use std::time::Duration;

use http::HeaderName;

use crate::base::clock::whole_seconds;
use crate::config::route::{LimitStyle, ResetUnit};
use crate::limit::Verdict;
use crate::request::HeaderSink;

/// The draft's two headers, and then the convention's three.
pub static LIMIT_HEADERS: [HeaderName; 5] = [
    HeaderName::from_static("ratelimit-policy"),
    HeaderName::from_static("ratelimit"),
    HeaderName::from_static("x-ratelimit-limit"),
    HeaderName::from_static("x-ratelimit-remaining"),
    HeaderName::from_static("x-ratelimit-reset"),
];

const SEPARATOR: &[u8] = b", ";

/// What the headers say of one limit.
#[derive(Clone, Copy)]
pub struct Report<'a> {
    pub name: &'a str,
    /// Its member of `RateLimit-Policy`.
    pub policy: &'a str,
    /// The seconds of a quota's present period, which complete `policy`.
    pub window: Option<u64>,
    pub capacity: u64,
    pub verdict: Verdict,
}

/// Adds the headers of `style`, if there is any limit to report.
pub fn write<'a>(
    out: &mut impl HeaderSink,
    reports: impl Iterator<Item = Report<'a>> + Clone,
    style: LimitStyle,
    unit: ResetUnit,
    unix_now: Duration,
) {
    if matches!(style, LimitStyle::Ratelimit | LimitStyle::Both) && reports.clone().next().is_some()
    {
        write_lists(out, reports.clone());
    }

    let tightness = |report: &Report| (report.verdict.wait, Reverse(report.verdict.remaining));
    if matches!(style, LimitStyle::XRatelimit | LimitStyle::Both)
        && let Some(tightest) = reports.max_by_key(tightness)
    {
        let [_, _, limit, remaining, reset] = &LIMIT_HEADERS;
        let reset_at = in_unit(unit, unix_now, tightest.verdict.reset);

        let mut number = itoa::Buffer::new();
        out.add(limit, number.format(tightest.capacity).as_bytes());
        out.add(
            remaining,
            number.format(tightest.verdict.remaining).as_bytes(),
        );
        out.add(reset, number.format(reset_at).as_bytes());
    }
}

/// Each header is a list (RFC 9651 §3.1) with a member for each report. There is at least one.
fn write_lists<'a>(out: &mut impl HeaderSink, reports: impl Iterator<Item = Report<'a>> + Clone) {
    let [policy, state, ..] = &LIMIT_HEADERS;
    let mut number = itoa::Buffer::new();

    out.add_written(policy, |list| {
        for (index, report) in reports.clone().enumerate() {
            if index > 0 {
                list.extend_from_slice(SEPARATOR);
            }
            list.extend_from_slice(report.policy.as_bytes());
            if let Some(window) = report.window {
                list.extend_from_slice(b";w=");
                list.extend_from_slice(number.format(window).as_bytes());
            }
        }
    });

    out.add_written(state, |list| {
        for (index, Report { name, verdict, .. }) in reports.enumerate() {
            // A limit that refuses must not name a later time than `Retry-After` does.
            let more_in = if verdict.allowed {
                verdict.reset
            } else {
                verdict.wait
            };

            if index > 0 {
                list.extend_from_slice(SEPARATOR);
            }
            list.push(b'"');
            list.extend_from_slice(name.as_bytes());
            list.extend_from_slice(b"\";r=");
            list.extend_from_slice(number.format(verdict.remaining).as_bytes());
            list.extend_from_slice(b";t=");
            list.extend_from_slice(number.format(whole_seconds(more_in)).as_bytes());
        }
    });
}

/// The end of a wait, rounded up so that waiting until then is always enough.
pub fn in_unit(unit: ResetUnit, unix_now: Duration, wait: Duration) -> u64 {
    // Limits count in microseconds. Anything finer would round a quota's midnight up.
    let unix_now = Duration::from_micros(unix_now.as_micros() as u64);

    match unit {
        ResetUnit::Seconds => whole_seconds(wait),
        ResetUnit::Unix => whole_seconds(unix_now + wait),
        ResetUnit::UnixMs => (unix_now + wait).as_micros().div_ceil(1000) as u64,
    }
}

#[cfg(test)]
mod tests {
    use http::HeaderMap;

    use super::*;

    #[test]
    fn each_style_writes_its_own_headers() {
        let report = |name, policy, capacity, remaining| Report {
            name,
            policy,
            window: None,
            capacity,
            verdict: Verdict {
                allowed: true,
                remaining,
                reset: Duration::from_millis(1500),
                wait: Duration::ZERO,
            },
        };
        let reports = [
            report("a", r#""a";q=5;w=1"#, 5, 2),
            report("b", r#""b";q=9;w=60"#, 9, 8),
        ];
        let values = [
            r#""a";q=5;w=1, "b";q=9;w=60"#,
            r#""a";r=2;t=2, "b";r=8;t=2"#,
            "5",
            "2",
            "2",
        ];

        for (style, written) in [
            (LimitStyle::Ratelimit, 0..2),
            (LimitStyle::XRatelimit, 2..5),
            (LimitStyle::Both, 0..5),
            (LimitStyle::None, 0..0),
        ] {
            let mut headers = HeaderMap::new();
            write(
                &mut headers,
                reports.into_iter(),
                style,
                ResetUnit::Seconds,
                Duration::ZERO,
            );

            assert_eq!(headers.len(), written.len());
            for index in written {
                assert_eq!(headers[&LIMIT_HEADERS[index]], values[index]);
            }
        }
    }

    #[test]
    fn a_reset_is_rounded_up_in_every_unit() {
        let (now, wait) = (
            Duration::from_millis(100_900),
            Duration::from_micros(1_200_001),
        );
        for (unit, reset) in [
            (ResetUnit::Seconds, 2),
            (ResetUnit::Unix, 103),
            (ResetUnit::UnixMs, 102_101),
        ] {
            assert_eq!(in_unit(unit, now, wait), reset);
        }
    }
}
