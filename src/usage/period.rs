//! Days and months of the UTC calendar, for which rows are kept.

use std::time::Duration;

use jiff::Timestamp;
use jiff::civil::Date;
use jiff::tz::Offset;

pub const SECONDS_IN_DAY: u64 = 86_400;

/// What one row covers.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Period {
    Day(Date),
    /// The month of this day.
    Month(Date),
}

impl Period {
    /// YYYYMMDD, with 00 for the day of a whole month. It is part of the stored formats.
    pub fn number(self) -> i32 {
        let (date, day) = match self {
            Self::Day(date) => (date, date.day()),
            Self::Month(date) => (date, 0),
        };
        i32::from(date.year()) * 10_000 + i32::from(date.month()) * 100 + i32::from(day)
    }

    /// How many days it has left, counting the one that it was made from.
    pub fn days_left(self) -> u64 {
        let (Self::Day(date) | Self::Month(date)) = self;
        (self.last_day().day() - date.day() + 1) as u64
    }

    fn last_day(self) -> Date {
        match self {
            Self::Day(date) => date,
            Self::Month(date) => date.last_of_month(),
        }
    }

    /// The fewest periods that hold each day from `from` through `to` once.
    pub fn covering(from: Date, to: Date) -> Vec<Self> {
        let mut periods = Vec::new();
        let mut next = Some(from);

        while let Some(day) = next.filter(|day| *day <= to) {
            let period = if day.day() == 1 && day.last_of_month() <= to {
                Self::Month(day)
            } else {
                Self::Day(day)
            };
            periods.push(period);
            next = period.last_day().tomorrow().ok();
        }
        periods
    }
}

/// The day of a Unix time.
pub fn day_of(time: Duration) -> Date {
    let time = Timestamp::from_second(time.as_secs() as i64).unwrap_or(Timestamp::MAX);
    Offset::UTC.to_datetime(time).date()
}

/// The first day that ended less than `keep` before `now`.
pub fn oldest_kept(now: Duration, keep: Duration) -> Date {
    day_of(now.saturating_sub(keep))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_is_covered_by_its_whole_months_and_the_days_around_them() {
        for (from, to, expected) in [
            ("2028-02-29", "2028-02-29", vec![20280229]),
            ("2028-02-01", "2028-02-29", vec![20280200]),
            (
                "2028-02-01",
                "2028-02-28",
                Vec::from_iter(20280201..=20280228),
            ),
            (
                "2026-11-30",
                "2027-02-01",
                vec![20261130, 20261200, 20270100, 20270201],
            ),
            ("9999-12-01", "9999-12-31", vec![99991200]),
            ("2027-01-02", "2027-01-01", vec![]),
        ] {
            let periods = Period::covering(from.parse().unwrap(), to.parse().unwrap());
            let numbers = Vec::from_iter(periods.into_iter().map(Period::number));
            assert_eq!(numbers, expected, "{from} to {to}");
        }
    }
}
