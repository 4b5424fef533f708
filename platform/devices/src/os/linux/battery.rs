use std::fs;
use std::path::Path;

use crate::battery::Battery;

pub(crate) fn battery() -> Option<Battery> {
    first_in(Path::new("/sys/class/power_supply"))
}

fn first_in(supplies: &Path) -> Option<Battery> {
    fs::read_dir(supplies).ok()?.flatten().find_map(|supply| {
        let read = |name| fs::read_to_string(supply.path().join(name)).unwrap_or_default();
        // A mouse's battery has the scope `Device`.
        if read("type").trim() != "Battery" || read("scope").trim() == "Device" {
            return None;
        }
        let percent: u8 = read("capacity").trim().parse().ok()?;
        let on_mains = read("status").trim() != "Discharging";
        Some(Battery { level: f64::from(percent.min(100)) / 100.0, on_mains })
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_machine_s_own_battery_counts() {
        let supplies = tempfile::tempdir().unwrap();
        let add = |name: &str, files: &[(&str, &str)]| {
            let supply = supplies.path().join(name);
            fs::create_dir(&supply).unwrap();
            files.iter().for_each(|(file, text)| fs::write(supply.join(file), text).unwrap());
        };
        add("AC", &[("type", "Mains\n")]);
        add("mouse", &[("type", "Battery\n"), ("scope", "Device\n"), ("capacity", "5\n")]);
        assert_eq!(first_in(supplies.path()), None);
        add("BAT0", &[("type", "Battery\n"), ("capacity", "75\n"), ("status", "Discharging\n")]);
        assert_eq!(first_in(supplies.path()), Some(Battery { level: 0.75, on_mains: false }));
    }
}
