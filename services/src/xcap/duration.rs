//! XML Schema's durations.

use std::time::Duration;

pub(super) fn write(time: Duration) -> String {
    format!("PT{}S", time.as_secs_f64())
}

/// Reads one that has no years or months, whose lengths vary.
pub(super) fn read(text: &str) -> Option<Duration> {
    let (date, time) =
        text.strip_prefix('P').map(|rest| rest.split_once('T').unwrap_or((rest, "")))?;
    let mut seconds = None;
    for (mut rest, units) in
        [(date, &[('D', 86_400.0)][..]), (time, &[('H', 3600.0), ('M', 60.0), ('S', 1.0)])]
    {
        for &(letter, unit) in units {
            if let Some((number, after)) = rest.split_once(letter) {
                (seconds, rest) =
                    (Some(seconds.unwrap_or(0.0) + number.parse::<f64>().ok()? * unit), after);
            }
        }
        if !rest.is_empty() {
            return None;
        }
    }
    Duration::try_from_secs_f64(seconds?).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_are_read_as_written_and_others_are_refused() {
        assert_eq!(read("P1DT2H3M4.5S"), Some(Duration::from_millis(93_784_500)));
        assert_eq!(read(&write(Duration::from_millis(200))), Some(Duration::from_millis(200)));
        assert_eq!(["P", "30", "P1Y", "PT-1S", "PT1S2M", "PTinfS"].map(read), [None; 6]);
    }
}
