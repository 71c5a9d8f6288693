//! The site file's keys and values, and the columns of fleet files.

use super::pin::{self, Documents};
use super::scene;
use crate::lab::*;

/// An unknown key or value is a mistake, so a file that has them all fails once one is gone.
#[test]
fn site_files_with_every_key_and_value_of_the_release_are_valid() {
    pin::choose_binary();
    isolate();
    shell("ip address add 198.51.100.1/32 dev lo");
    let authority = Authority::new();
    let own = authority.certify("example.org");
    authority.certify("cluster.example.org");
    shell(&format!("openssl pkey -in {own}.key -pubout -out {}", authority.path("public.pem")));
    let users = USERS.map(|name| format!("[[user]]\nid = '{}'\n", id(name))).concat();
    let single = cfg!(feature = "dpdk").then_some("single.toml");
    for name in single.into_iter().chain(["node.toml"]) {
        let site = [pin::read(name), pin::read("definitions.toml"), users.clone()].concat();
        std::fs::write(authority.path(name), site).unwrap();
        let verdict = run(talkplane().args(["check", "--config", &authority.path(name)]));
        assert_holds(&verdict, &["is valid"]);
    }
}

/// Each row of an exported fleet file, with its cells by their headings.
fn rows(sheet: &str, text: &str) -> Documents {
    let cells = |line: &str| {
        let mut is_quoted = false;
        let ends_cell = |letter| {
            is_quoted ^= letter == '"';
            letter == ',' && !is_quoted
        };
        Vec::from_iter(line.split(ends_cell).map(String::from))
    };
    let mut lines = text.trim_start_matches('\u{feff}').lines().map(cells);
    let headings = lines.next().unwrap();
    let row = |cells: Vec<String>| {
        (format!("{sheet} {}", cells[0]), headings.iter().cloned().zip(cells).collect())
    };
    lines.map(row).collect()
}

#[test]
fn the_releases_fleet_files_are_imported_and_exported_with_every_column() {
    pin::choose_binary();
    let lab = Lab::start(Setup::SOCKETS, Site::default());
    let api = lab.api();
    let export = |sheet: &str| api.send(&format!("GET csv/{sheet}"), "").text();
    if pin::is_to_be_recorded("users.csv") {
        scene::define(&api);
        for sheet in ["users", "groups"] {
            pin::record(&format!("{sheet}.csv"), || export(sheet));
        }
    }
    // Users and groups name each other. The first import also has the columns that no export has.
    let key = "20000001:3f9c0a71d24e8b65c7013e9ad58f42b6";
    api.ok("POST csv/users", format!("id,password,floor_key\n{},zoe-secret,{key}", id("zoe")));
    for sheet in ["groups", "users"] {
        api.ok(&format!("POST csv/{sheet}"), pin::read(&format!("{sheet}.csv")));
    }
    for sheet in ["groups", "users"] {
        let released = rows(sheet, &pin::read(&format!("{sheet}.csv")));
        assert!(released.len() > 10);
        let headings = pin::read(&format!("{sheet}.csv")).lines().next().unwrap().to_string();
        assert!(export(sheet).contains(&headings), "a column of {sheet} has moved");
        assert_eq!(pin::changes(&released, &rows(sheet, &export(sheet))), [""; 0]);
    }
    Peer::registered("zoe");
}
