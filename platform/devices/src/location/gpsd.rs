//! A client for gpsd's JSON protocol.

use std::convert::Infallible;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use serde::Deserialize;
use serde::de::IgnoredAny;

use crate::error::{Context, Fault, Result};
use crate::job::{Fix, FixSink, Origin};

const MAX_LINE_BYTES: u64 = 64 * 1024;

#[derive(Deserialize)]
#[serde(tag = "class", rename_all = "UPPERCASE")]
enum Message {
    Devices {
        devices: Vec<IgnoredAny>,
    },
    Tpv(Report),
    #[serde(other)]
    Other,
}

/// Time, position and velocity.
#[derive(Deserialize)]
struct Report {
    /// 2 is a fix without altitude, and 3 is one with it.
    #[serde(default)]
    mode: u8,
    time: Option<jiff::Timestamp>,
    lat: Option<f64>,
    lon: Option<f64>,
    #[serde(rename = "altMSL")]
    alt_msl: Option<f64>,
    alt: Option<f64>,
    eph: Option<f64>,
    epx: Option<f64>,
    epy: Option<f64>,
    speed: Option<f64>,
    track: Option<f64>,
}

impl Report {
    /// A report without a time is passed over, since its age cannot be told.
    fn into_fix(self) -> Option<Fix> {
        if self.mode < 2 {
            return None;
        }
        // `hypot` would make the program need glibc 2.35.
        let radius = |(east, north): (f64, f64)| (east * east + north * north).sqrt();
        let per_axis = self.epx.zip(self.epy).map(radius);
        Some(Fix {
            lat: self.lat?,
            lon: self.lon?,
            accuracy_meters: self.eph.or(per_axis),
            altitude_meters: self.alt_msl.or(self.alt).filter(|_| self.mode >= 3),
            speed_mps: self.speed,
            heading_deg: self.track,
            at_ms: self.time?.as_millisecond().try_into().ok()?,
            origin: Origin::Gps,
        })
    }
}

pub(super) fn watch(address: &str, found: FixSink) -> Result<Infallible> {
    let lost = format!("lost gpsd at {address}");
    let mut stream = TcpStream::connect(address).context(&format!("no gpsd at {address}"))?;
    stream.write_all(b"?WATCH={\"enable\":true,\"json\":true};\n").context(&lost)?;
    let mut stream = BufReader::new(stream);
    loop {
        let mut line = Vec::new();
        if (&mut stream).take(MAX_LINE_BYTES).read_until(b'\n', &mut line).context(&lost)? == 0 {
            return Err(Fault::Unavailable.because(format!("{lost}: it closed the connection")));
        }
        match serde_json::from_slice(&line) {
            Ok(Message::Tpv(report)) => report.into_fix().into_iter().for_each(found),
            Ok(Message::Devices { devices }) if devices.is_empty() => {
                let why = format!("gpsd at {address} has no receiver; plug one in");
                return Err(Fault::Unavailable.because(why));
            }
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fix_in(line: &str) -> Option<Fix> {
        let Message::Tpv(report) = serde_json::from_str(line).unwrap() else { panic!("{line}") };
        report.into_fix()
    }

    #[test]
    fn only_a_dated_position_is_a_fix() {
        let place = r#""class":"TPV","lat":1.5,"lon":2.5,"alt":9,"epx":3,"epy":4"#;
        let time = r#""time":"1970-01-01T00:00:01.250Z""#;
        assert_eq!(fix_in(&format!(r#"{{{place},{time},"mode":1}}"#)), None);
        assert_eq!(fix_in(&format!(r#"{{{place},"mode":3}}"#)), None);
        let flat = fix_in(&format!(r#"{{{place},{time},"mode":2}}"#)).unwrap();
        assert_eq!((flat.at_ms, flat.accuracy_meters), (1250, Some(5.0)));
        assert_eq!(flat.altitude_meters, None);
    }
}
