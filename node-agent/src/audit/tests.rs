use std::fs;

use super::*;

fn append(log: &AuditLog, what: &str) -> u64 {
    log.append(Record {
        what: Some(what.into()),
        ..Record::new("system.run".into(), Verdict::Allowed)
    })
    .unwrap()
}

fn log_of_five() -> (tempfile::TempDir, Home, PathBuf) {
    let scratch = tempfile::tempdir().unwrap();
    let home = Home::at(&scratch);
    for number in 1..=5 {
        append(&AuditLog::new(&home), &format!("step {number}"));
    }
    let file = folder(&home).join(CURRENT_FILE);
    (scratch, home, file)
}

fn flaws(home: &Home) -> Vec<String> {
    verify(home).unwrap().flaws.into_iter().map(|flaw| flaw.problem).collect()
}

#[test]
fn any_edited_removed_or_swapped_line_is_found_also_after_more_are_written() {
    type Tamper = fn(&mut Vec<String>, usize);
    let tampers: [Tamper; 4] = [
        |lines, place| lines[place] = lines[place].replace("step", "stop"),
        |lines, place| drop(lines.remove(place)),
        |lines, place| lines.truncate(place),
        |lines, place| lines.swap(place, (place + 1) % 5),
    ];
    for (kind, tamper) in tampers.into_iter().enumerate() {
        for place in 0..5 {
            let (_scratch, home, file) = log_of_five();
            assert_eq!(flaws(&home), [""; 0]);
            let mut lines = fs::read_to_string(&file)
                .unwrap()
                .split_inclusive('\n')
                .map(String::from)
                .collect();
            tamper(&mut lines, place);
            fs::write(&file, lines.concat()).unwrap();
            assert_ne!(flaws(&home), [""; 0], "tamper {kind} at {place}");
            append(&AuditLog::new(&home), "later");
            assert_ne!(flaws(&home), [""; 0], "tamper {kind} at {place} was covered up");
        }
    }
}

#[test]
fn a_crash_between_or_within_writes_leaves_a_sound_chain() {
    let (_scratch, home, file) = log_of_five();
    let (log, head) = (AuditLog::new(&home), folder(&home).join("head"));
    let stale_head = fs::read(&head).unwrap();
    append(&log, "its head was never written");
    fs::write(&head, stale_head).unwrap();
    assert_eq!(flaws(&home), [""; 0]);
    assert_eq!(append(&log, "next"), 7);

    fs::write(&file, fs::read_to_string(&file).unwrap() + "{\"v\":1,\"se").unwrap();
    assert_eq!(append(&log, "after a torn line"), 8);
    assert_eq!(flaws(&home), [""; 0]);
}

#[test]
fn an_entry_after_a_damaged_end_can_be_read() {
    for end in [&[0; 9][..], &[0; 10], &[0; 11], b"0123456789{\"v\":1,\"se"] {
        let (_scratch, home, file) = log_of_five();
        let whole = fs::read(&file).unwrap();
        fs::write(&file, [&whole[..whole.len() - 10], end].concat()).unwrap();
        append(&AuditLog::new(&home), "later");
        let mut last = None;
        read(&home, |line| last = line.entry.filter(|_| line.is_intact)).unwrap();
        assert_eq!(last.and_then(|entry| entry.record.what).as_deref(), Some("later"), "{end:?}");
        assert!(flaws(&home)[0].contains("not an audit entry"));
    }
}

#[test]
fn a_removed_head_still_shows_after_more_is_written() {
    let (_scratch, home, _) = log_of_five();
    fs::remove_file(folder(&home).join("head")).unwrap();
    assert!(flaws(&home)[0].contains("head file is missing"));
    append(&AuditLog::new(&home), "later");
    assert!(flaws(&home)[0].contains("head file was lost here"));
}

#[test]
fn rotation_bounds_the_log_and_a_removed_file_shows() {
    let scratch = tempfile::tempdir().unwrap();
    let home = Home::at(&scratch);
    let mut log = AuditLog::new(&home);
    (log.file_bytes, log.retired_kept) = (1000, 2);
    for _ in 0..50 {
        append(&log, "step");
    }
    let retired = retired_files(&folder(&home)).unwrap();
    assert_eq!(retired.len(), 2);
    assert_eq!(flaws(&home), [""; 0]);
    fs::remove_file(retired_file(&folder(&home), retired[0])).unwrap();
    assert!(flaws(&home)[0].contains("the log starts at"));
}

#[test]
fn writers_at_once_make_one_chain() {
    let scratch = tempfile::tempdir().unwrap();
    let home = Home::at(&scratch);
    std::thread::scope(|threads| {
        for _ in 0..4 {
            threads.spawn(|| (0..25).for_each(|_| record_local_change(&home, "allow x").unwrap()));
        }
    });
    let verified = verify(&home).unwrap();
    assert_eq!((verified.entries, verified.flaws.len()), (100, 0));
}

#[test]
fn a_huge_command_keeps_its_start_and_end_on_one_line() {
    let (_scratch, home, _) = log_of_five();
    append(&AuditLog::new(&home), &format!("start\n{}end", "é".repeat(1_000_000)));
    let mut last = None;
    read(&home, |line| last = line.entry).unwrap();
    let what = last.unwrap().record.what.unwrap();
    assert!(what.starts_with("start\n") && what.ends_with("éend") && what.len() < 5000);
    assert_eq!(flaws(&home), [""; 0]);
}
