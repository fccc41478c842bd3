//! The time of a log line, in UTC.

use std::time::Duration;

use crate::config::TimestampFormat;

const MONTHS: [&str; 12] =
    ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];

pub fn timestamp(since_1970: Duration, format: TimestampFormat) -> String {
    let seconds = since_1970.as_secs();
    let (year, month, day) = date(seconds / 86_400);
    let (hour, minute, second) = (seconds / 3600 % 24, seconds / 60 % 60, seconds % 60);
    let time = format!("{hour:02}:{minute:02}:{second:02}.{:03}", since_1970.subsec_millis());
    match format {
        TimestampFormat::Iso8601 => format!("{year}-{month:02}-{day:02}T{time}Z"),
        TimestampFormat::Legacy => format!("{day:02} {} {year} {time}", MONTHS[month - 1]),
        TimestampFormat::Milliseconds => since_1970.as_millis().to_string(),
    }
}

/// The year, month and day that come so many days after the first of 1970.
fn date(mut days: u64) -> (u64, usize, u64) {
    let is_leap =
        |year: u64| year.is_multiple_of(4) && (!year.is_multiple_of(100) || year.is_multiple_of(400));
    let days_in = |year, month| match month {
        2 => 28 + u64::from(is_leap(year)),
        4 | 6 | 9 | 11 => 30,
        _ => 31,
    };
    let (mut year, mut month) = (1970, 1);
    while days >= days_in(year, month) {
        days -= days_in(year, month);
        (year, month) = if month == 12 { (year + 1, 1) } else { (year, month + 1) };
    }
    (year, month, days + 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn timestamps_know_leap_years() {
        let leap_day = Duration::from_millis(1_709_251_199_007);
        assert_eq!(timestamp(Duration::ZERO, TimestampFormat::Iso8601), "1970-01-01T00:00:00.000Z");
        assert_eq!(timestamp(leap_day, TimestampFormat::Iso8601), "2024-02-29T23:59:59.007Z");
        assert_eq!(timestamp(leap_day, TimestampFormat::Legacy), "29 Feb 2024 23:59:59.007");
    }
}
