//! Times as people write them in a request.

use crate::problem::Problem;
use std::time::{Duration, SystemTime};

/// Reads a parameter that is a day in UTC, or a time in RFC 3339's form.
pub(crate) fn read_time(key: &str, text: Option<&str>) -> Result<Option<SystemTime>, Problem> {
    let parse = |text: &str| {
        if text.len() == "2000-01-01".len() {
            return humantime::parse_rfc3339(&format!("{text}T00:00:00Z")).ok();
        } else if text.len() == "2000-01-01T00:00".len() {
            return humantime::parse_rfc3339_weak(&format!("{text}:00")).ok();
        }
        let (local, zone) = text.split_at_checked(text.len().checked_sub("+00:00".len())?)?;
        // In a query, a plus that is not escaped arrives as a space.
        let Some(offset) = zone.strip_prefix(['+', ' ', '-']) else {
            return humantime::parse_rfc3339_weak(text).ok();
        };
        let (hours, minutes) = offset.split_once(':')?;
        let minutes = 60 * hours.parse::<u64>().ok()? + minutes.parse::<u64>().ok()?;
        let (time, offset) =
            (humantime::parse_rfc3339_weak(local).ok()?, Duration::from_secs(60 * minutes));
        if zone.starts_with('-') { time.checked_add(offset) } else { time.checked_sub(offset) }
    };
    let read = |text: &str| {
        let is_in_range = text.as_bytes().first().is_some_and(|digit| b"12".contains(digit));
        parse(text).filter(|_| is_in_range).ok_or_else(|| {
            Problem::in_field(key, "write a day or a time, like 2031-05-17 or 2031-05-17T14:30:00Z")
        })
    };
    text.map(str::trim).map(read).transpose()
}

#[cfg(test)]
mod tests {
    use super::*;
    use talkplane_mcptt::journal::timestamp;

    #[test]
    fn a_time_is_read_in_its_zone() {
        let read = |text| read_time("since", Some(text)).ok().flatten().map(timestamp);
        for text in [
            "2031-05-17",
            "2031-05-17 00:00",
            "2031-05-17 00:00:00",
            "2031-05-17T00:00:00.000Z",
            "2031-05-17T02:30:00+02:30",
            "2031-05-17T02:30:00 02:30",
            "2031-05-16T19:00:00-05:00",
        ] {
            assert_eq!(read(text).as_deref(), Some("2031-05-17T00:00:00.000Z"), "{text}");
        }
        for text in
            ["", "17/05/2031", "2031-13-01", "é031-05-17T00:0é:00", "9999-12-31T23:59:59-99:99"]
        {
            assert_eq!(read(text), None, "{text}");
        }
    }
}
