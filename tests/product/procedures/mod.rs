//! The group procedures of TS 23.379, over SIP. `docs/conformance.md` says which test shows which clause.

mod ad_hoc;
mod affiliation;
mod aliases;
mod authorisation;
mod broadcast;
mod client;
mod emergency;
mod group_calls;
mod location;
pub mod pre_established;
mod regroup;

use crate::lab::{Lab, Setup, Site};

fn start(users: &[(&str, &str)], fire: &str, more: &str) -> Lab {
    Lab::start(Setup::DPDK, Site { users, fire, more, ..Site::default() })
}

#[test]
fn every_test_that_the_conformance_page_names_exists() {
    let listed =
        crate::lab::run(std::process::Command::new(std::env::current_exe().unwrap()).arg("--list"));
    let rows = include_str!("../../../docs/conformance.md")
        .lines()
        .filter(|line| line.starts_with("| ") && line.matches(" | ").count() == 3);
    let mut named = 0;
    for row in rows.filter(|row| !row.starts_with("| Clause") && !row.starts_with("| ---")) {
        let cell = row.trim_end_matches(" |").rsplit(" | ").next().unwrap();
        assert!(
            cell.contains('`') || row.contains("| Not supported |"),
            "a supported clause names no test: {row}"
        );
        for name in cell.split('`').skip(1).step_by(2) {
            assert!(listed.contains(&format!("::{name}:")), "there is no test {name}");
            named += 1;
        }
    }
    assert!(named > 40, "only {named} tests are named");
}
