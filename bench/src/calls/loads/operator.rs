//! An operator's large requests: a fleet file that is wrong in every row, a good one, and long lists.

use crate::http::Http;
use anyhow::{Result, ensure};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

const DRY_RUN: &str = "/api/v1/csv/users?dry_run=true";
const PAGES: [&str; 3] =
    ["/api/v1/registrations?limit=1000", "/api/v1/calls?limit=1000", "/api/v1/users?limit=1000"];

/// A file of users of about this size, in which each row is wrong.
pub(super) fn bad_file(bytes: usize) -> String {
    "id\n".to_string() + &"x\n".repeat(bytes / 2)
}

/// A file of users of about this size, with a password and a priority in each row.
pub(super) fn good_file(bytes: usize, priority: usize) -> String {
    let mut file = "id,password,priority\n".to_string();
    for user in 0.. {
        if file.len() >= bytes {
            break;
        }
        file += &format!("sip:radio{user}@example.org,secret-{user},{priority}\n");
    }
    file
}

/// Has a file checked, which must be found to be as good as it is.
pub(super) fn check(api: Http, file: &str, is_good: bool) -> Result<()> {
    let status = api.status("POST", DRY_RUN, file)?;
    ensure!(status == if is_good { 200 } else { 422 }, "a dry run got {status}");
    Ok(())
}

/// Has a bad file checked over and over, until `stop`.
pub(super) fn check_bad_files(api: Http, bytes: usize, stop: &AtomicBool) -> Result<()> {
    let file = bad_file(bytes);
    while !stop.load(Relaxed) {
        check(api, &file, false)?;
    }
    Ok(())
}

/// Imports a file that changes each of its users and reads the longest pages, over and over, until `stop`.
pub(super) fn import_and_list(api: Http, bytes: usize, stop: &AtomicBool) -> Result<()> {
    for round in (0..).take_while(|_| !stop.load(Relaxed)) {
        api.ask("POST", "/api/v1/csv/users", &good_file(bytes, round % 2))?;
        PAGES.iter().try_for_each(|page| api.ask("GET", page, "").map(drop))?;
    }
    Ok(())
}
