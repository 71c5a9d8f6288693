//! Every route, with every role, of the whole site and of a foreign agency.

use super::*;
use Reach::*;
use std::collections::BTreeSet;

const ROLES: [&str; 3] = ["viewer", "dispatcher", "administrator"];
const VIEWER: usize = 0;
const DISPATCHER: usize = 1;
const ADMINISTRATOR: usize = 2;
/// What only police has. None of it may be in an answer to fire, unless fire has asked for it by name.
const OF_POLICE: [&str; 9] =
    ["dave", "erin", "patrol", "police", "Sergeant", "Constable", "Night Beat", "squad", "beat"];

#[derive(Clone, Copy, PartialEq)]
enum Reach {
    /// It takes no token.
    Open,
    /// It is refused to whoever has an agency.
    Site,
    /// It is about the caller alone.
    Own,
    /// It shows each agency its own.
    List,
    /// The row's request is about something of police's.
    Target,
}

/// A route, the least role that it takes, its reach, the values for its path, and a body.
type Row = (&'static str, usize, Reach, &'static str, &'static str);

/// Police can make these requests in this order, and each succeeds. `@` stands for the domain.
#[rustfmt::skip]
const ROUTES: &[Row] = &[
    ("GET sign-in", VIEWER, Open, "", ""),
    ("POST sign-in", VIEWER, Open, "", ""),
    ("POST sign-in/provider", VIEWER, Open, "", ""),
    ("GET status", VIEWER, Own, "", ""),
    ("GET events", VIEWER, Own, "", ""),
    ("DELETE session", VIEWER, Own, "", ""),
    ("PUT session/password", VIEWER, Own, "", ""),
    ("GET events/recent", VIEWER, List, "", ""),
    ("GET history", VIEWER, List, "", ""),
    ("GET audit", VIEWER, List, "", ""),
    ("GET users", VIEWER, List, "", ""),
    ("GET groups", VIEWER, List, "", ""),
    ("GET csv/{sheet}", VIEWER, List, "users", ""),
    ("GET csv/{sheet}", VIEWER, List, "groups", ""),
    ("GET calls", VIEWER, List, "", ""),
    ("GET registrations", VIEWER, List, "", ""),
    ("GET emergencies", VIEWER, List, "", ""),
    ("GET declarations", VIEWER, List, "", ""),
    ("GET regroups", VIEWER, List, "", ""),
    ("GET accounts", ADMINISTRATOR, List, "", ""),
    ("GET bursts", VIEWER, List, "", ""),
    ("GET holds", VIEWER, List, "", ""),
    ("PUT holds/{name}", DISPATCHER, Own, "", ""),
    ("DELETE holds/{name}", ADMINISTRATOR, Target, "inquiry", ""),
    ("GET bursts/{id}", VIEWER, Target, "1", ""),
    ("GET bursts/{id}/audio", DISPATCHER, Target, "1", ""),
    ("GET bursts/export", ADMINISTRATOR, Target, "", ""),
    ("GET users/{id}", VIEWER, Target, "sip:dave@", ""),
    ("GET users/{id}/dependents", VIEWER, Target, "sip:dave@", ""),
    ("GET groups/{id}", VIEWER, Target, "sip:patrol@", ""),
    ("GET groups/{id}/dependents", VIEWER, Target, "sip:patrol@", ""),
    ("GET groups/{id}/members", VIEWER, Target, "sip:patrol@", ""),
    ("GET groups/{id}/affiliations", VIEWER, Target, "sip:patrol@", ""),
    ("GET groups/{id}/sdp", VIEWER, Target, "sip:patrol@", ""),
    ("GET calls/{id}", VIEWER, Target, "CALL", ""),
    ("GET registrations/{user}", VIEWER, Target, "sip:dave@", ""),
    ("DELETE calls/{id}/floor", DISPATCHER, Target, "CALL", ""),
    ("POST calls/{id}/capture", ADMINISTRATOR, Target, "CALL", ""),
    ("DELETE declarations/{id}", DISPATCHER, Target, "DECLARATION", ""),
    ("DELETE emergencies/{group}", DISPATCHER, Target, "sip:patrol@", ""),
    ("DELETE calls/{id}/members/{user}", DISPATCHER, Target, "CALL sip:erin@", ""),
    ("DELETE calls/{id}", DISPATCHER, Target, "CALL", ""),
    ("POST calls", DISPATCHER, Target, "", r#"{"users": ["sip:erin@"]}"#),
    ("DELETE regroups/{id}", DISPATCHER, Target, "sip:squad@", ""),
    ("POST regroups", DISPATCHER, Target, "", r#"{"id": "sip:new@", "groups": ["sip:beat3@", "sip:beat4@"]}"#),
    ("PUT registrations/{user}/affiliations", DISPATCHER, Target, "sip:dave@", r#"{"groups": ["sip:patrol@"]}"#),
    ("PUT registrations/{user}/selected-group", DISPATCHER, Target, "sip:dave@", r#"{"group": "sip:patrol@"}"#),
    ("DELETE registrations/{user}", DISPATCHER, Target, "sip:erin@", ""),
    ("POST users", ADMINISTRATOR, Target, "", r#"{"id": "sip:recruit@", "agency": "police"}"#),
    ("PATCH users/{id}", ADMINISTRATOR, Target, "sip:dave@", r#"{"priority": 3}"#),
    ("PUT users/{id}", ADMINISTRATOR, Target, "sip:dave@", "{}"),
    ("POST groups", ADMINISTRATOR, Target, "", r#"{"id": "sip:watch@", "members": ["sip:dave@"]}"#),
    ("PATCH groups/{id}", ADMINISTRATOR, Target, "sip:patrol@", r#"{"priority": 3}"#),
    ("DELETE groups/{id}/members/{user}", ADMINISTRATOR, Target, "sip:patrol@ sip:erin@", ""),
    ("PUT groups/{id}/members/{user}", ADMINISTRATOR, Target, "sip:patrol@ sip:erin@", ""),
    ("PUT groups/{id}", ADMINISTRATOR, Target, "sip:patrol@", "{}"),
    ("POST csv/{sheet}", ADMINISTRATOR, Target, "users", "id,priority\ndave,4"),
    ("POST csv/{sheet}", ADMINISTRATOR, Target, "groups", "id,priority\npatrol,4"),
    ("DELETE users/{id}", ADMINISTRATOR, Target, "sip:erin@", ""),
    ("DELETE groups/{id}", ADMINISTRATOR, Target, "sip:patrol@", ""),
    ("GET accounts/{name}", ADMINISTRATOR, Target, "police-desk", ""),
    ("POST accounts", ADMINISTRATOR, Target, "", r#"{"name": "new", "role": "viewer", "agency": "police"}"#),
    ("PATCH accounts/{name}", ADMINISTRATOR, Target, "police-desk", r#"{"role": "dispatcher"}"#),
    ("POST accounts/{name}/tokens", ADMINISTRATOR, Target, "police-desk", r#"{"name": "more"}"#),
    ("DELETE accounts/{name}/tokens/{token}", ADMINISTRATOR, Target, "police-desk desk", ""),
    ("DELETE accounts/{name}", ADMINISTRATOR, Target, "police-desk", ""),
    ("GET aliases", VIEWER, Site, "", ""),
    ("POST aliases", ADMINISTRATOR, Site, "", ""),
    ("GET aliases/{id}", VIEWER, Site, "", ""),
    ("PUT aliases/{id}", ADMINISTRATOR, Site, "", ""),
    ("PATCH aliases/{id}", ADMINISTRATOR, Site, "", ""),
    ("DELETE aliases/{id}", ADMINISTRATOR, Site, "", ""),
    ("GET aliases/{id}/dependents", VIEWER, Site, "", ""),
    ("GET partners", VIEWER, Site, "", ""),
    ("POST partners", ADMINISTRATOR, Site, "", ""),
    ("GET partners/{id}", VIEWER, Site, "", ""),
    ("PUT partners/{id}", ADMINISTRATOR, Site, "", ""),
    ("PATCH partners/{id}", ADMINISTRATOR, Site, "", ""),
    ("DELETE partners/{id}", ADMINISTRATOR, Site, "", ""),
    ("GET partners/{id}/dependents", VIEWER, Site, "", ""),
    ("GET nodes", VIEWER, Site, "", ""),
    ("PUT nodes/{name}/drain", ADMINISTRATOR, Site, "", ""),
    ("GET backup", ADMINISTRATOR, Site, "", ""),
    ("PUT backup", ADMINISTRATOR, Site, "", ""),
    ("POST reload", ADMINISTRATOR, Site, "", ""),
    ("POST restart", ADMINISTRATOR, Site, "", ""),
    ("PUT drain", ADMINISTRATOR, Site, "", ""),
    ("DELETE drain", ADMINISTRATOR, Site, "", ""),
];

/// A route with values in its path. Where those run out, it names what does not exist.
fn request(route: &str, values: &str) -> String {
    let mut values = values.split_whitespace();
    let filled = route.split('/').map(|part| match part.starts_with('{') {
        true => values.next().unwrap_or("0").replace('@', "@example.org"),
        false => part.into(),
    });
    let path = Vec::from_iter(filled).join("/");
    if path.ends_with("/capture") { path + "?seconds=1" } else { path }
}

#[test]
fn each_route_takes_its_role_and_no_agency_reaches_anothers() {
    let beat = |number| group(&format!("beat{number}"), &["dave"], "agency = 'police'");
    let lab =
        county(&(String::from_iter((1..5).map(beat)) + "\n[recording]\nfolder = 'recordings'"));
    let api = lab.api();
    let described = api.routes().filter(|(name, _)| name.contains("/api/"));
    assert_eq!(
        BTreeSet::from_iter(described.map(|(name, _)| name.replace("/api/v1/", ""))),
        BTreeSet::from_iter(ROUTES.iter().map(|(route, ..)| route.to_string())),
        "each route needs a row here"
    );
    let desks = |agency: Option<&str>| {
        ROLES.map(|role| {
            Desk::new(&api, &format!("{}-{role}", agency.unwrap_or("site")), role, agency)
        })
    };
    let (of_site, of_fire) = (desks(None), desks(Some("fire")));
    let [police, _] = [("police-chief", "administrator"), ("police-desk", "viewer")]
        .map(|(name, role)| Desk::new(&api, name, role, Some("police")));
    let of_file = [(Desk("reader".into()), VIEWER), (Desk("token".into()), ADMINISTRATOR)];

    // Whoever sees the whole site is let in by role alone. These requests hit nothing, and no restart follows.
    lab.edit_site("domain", "mistake");
    for &(route, least, reach, ..) in ROUTES {
        let admits = |desk: &Desk| ![401, 403].contains(&desk.send(&request(route, ""), "").status);
        for token in ["", "toke", "tokens", "Token", &of_site[2].0[1..]] {
            assert_eq!(admits(&Desk(token.into())), reach == Open, "{route}");
        }
        for (desk, role) in
            of_site.iter().zip(0..).chain(of_file.iter().map(|(desk, role)| (desk, *role)))
        {
            assert_eq!(admits(desk), role >= least, "{route} as {}", ROLES[role]);
        }
    }

    in_call("dave", "patrol").hang_up();
    eventually("the past call", || (api.column("history", "group") == ["patrol"]).then_some(()));
    let [mut dave, mut erin] = ["dave", "erin"].map(|name| in_call(name, "patrol"));
    dave.talks_to(&[&erin]);
    eventually("the burst", || (api.column("bursts", "state") == ["ended"]).then_some(()));
    police.ok("PUT holds/inquiry", json!({"user": "dave"}));
    dave.signals("patrol", EMERGENCY);
    erin.answer();
    erin.signals("patrol", EMERGENCY);
    police.ok("POST regroups", json!({"id": id("squad"), "groups": [id("beat1"), id("beat2")]}));
    let (call, declaration) = (api.column("calls", "id"), api.column("declarations", "id"));
    let send = |desk: &Desk, (route, _, _, values, body): Row| {
        let values = values.replace("CALL", &call[0]).replace("DECLARATION", &declaration[0]);
        desk.send(&request(route, &values), body.replace('@', "@example.org"))
    };
    let state = || {
        let lists = ["users", "groups", "accounts", "regroups", "audit"];
        let live = [("calls", "participants"), ("declarations", "id"), ("registrations", "user")];
        (lists.map(|list| api.get(list)), live.map(|(list, key)| api.column(list, key)))
    };

    let before = state();
    for &row @ (route, least, reach, values, body) in ROUTES.iter().filter(|row| row.2 != Open) {
        for (role, desk) in of_fire.iter().enumerate() {
            let (reply, what) = (send(desk, row), format!("{route} as fire's {}", ROLES[role]));
            let expected: &[u16] = match reach {
                _ if role < least => &[403],
                Site => &[403],
                Target => &[404, 409, 422],
                List => &[200],
                Own | Open => &[200, 204, 400],
            };
            assert!(expected.contains(&reply.status), "{what}: {} {}", reply.status, reply.text());
            let mut unasked =
                OF_POLICE.iter().filter(|word| !format!("{values}{body}").contains(*word));
            assert_eq!(unasked.find(|word| reply.text().contains(*word)), None, "{what}");
        }
    }
    assert_eq!(state(), before);

    // The same requests do reach police's things, so it was the agency that they were refused for.
    dave.press();
    eventually("the talker", || lab.call("patrol")?["talkers"][0].is_string().then_some(()));
    let (floor, others): (Vec<Row>, Vec<Row>) =
        ROUTES.iter().partition(|row| row.0.ends_with("/floor"));
    for row @ (route, _, reach, ..) in [floor, others].concat() {
        if matches!(reach, List | Target) {
            let reply = send(&police, row);
            assert!(reply.status < 300, "{route}: {} {}", reply.status, reply.text());
            let shows_its_own = OF_POLICE.iter().any(|word| reply.text().contains(word));
            assert!(reach == Target || shows_its_own, "{route}: {}", reply.text());
        }
    }
}
