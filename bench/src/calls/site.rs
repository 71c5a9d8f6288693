//! The site that the SIP benchmarks run against: its names, users and groups.

use std::fmt::Write;
use std::net::Ipv4Addr;

pub(super) const DOMAIN: &str = "example.org";
pub(super) const PASSWORD: &str = "bench";
/// The address of the simulated SIP core, which the server trusts.
pub(super) const CORE: Ipv4Addr = Ipv4Addr::new(127, 0, 0, 2);
/// How many clients call at once.
pub(super) const CALLERS: usize = 32;

/// How many clients take turns to call for long. Each has a quota, which allows 200 calls a second.
pub(super) const MOST_CALLERS: usize = 8 * CALLERS;
/// How many members a crew has, and how many crews there are.
pub(super) const CREW: usize = 10;
pub(super) const CREWS: usize = 64;

/// How many of a site's first users have a chat of their own.
pub(super) fn callers_among(users: usize) -> usize {
    if users >= 2 * MOST_CALLERS { MOST_CALLERS } else { CALLERS }
}

/// How many of a site's users an ad hoc call may hold.
pub(super) fn most_participants(users: usize) -> usize {
    (users / 100).max(2)
}

pub(super) fn id(name: impl std::fmt::Display) -> String {
    format!("sip:{name}@{DOMAIN}")
}

/// The tables of a site file. Users are numbered, and each caller has a chat of its own.
pub(crate) struct Tables(pub(crate) String);

impl Tables {
    fn new(users: usize, groups_of: impl Fn(usize) -> Vec<String>) -> Self {
        let mut tables = Self(String::new());
        (0..users.max(CALLERS)).for_each(|user| tables.user(user, &groups_of(user)));
        (0..callers_among(users))
            .for_each(|user| tables.group(format_args!("chat{user}"), [user], "model = 'chat'"));
        tables
    }

    /// A pre-arranged group of each size, and a crew of three named users.
    pub(super) fn for_calls(sizes: [usize; 2]) -> Self {
        let mut tables = Self::new(sizes[1].max(2 * MOST_CALLERS), |user| {
            sizes
                .iter()
                .filter(|&&size| user < size)
                .map(|size| id(format_args!("group{size}")))
                .collect()
        });
        sizes.into_iter().for_each(|size| tables.group(format_args!("group{size}"), 0..size, ""));
        let crew = ["talker", "listener", "latecomer"];
        crew.into_iter().for_each(|name| tables.user(name, &[id("crew")]));
        tables.group("crew", crew, "");
        tables
    }

    /// Crews that each have a pre-arranged group.
    pub(super) fn for_crews() -> Self {
        let mut tables =
            Self::new(CREWS * CREW, |user| vec![id(format_args!("crew{}", user / CREW))]);
        for crew in 0..CREWS {
            tables.group(format_args!("crew{crew}"), crew * CREW..(crew + 1) * CREW, "");
        }
        tables
    }

    /// A chat of the three users after the callers, and one of the fourth.
    pub(super) fn for_overload() -> Self {
        let mut tables = Self::new(CALLERS + 4, |_| Vec::new());
        tables.group(
            "crew",
            CALLERS..CALLERS + 3,
            "model = 'chat'\ntimers = { t1 = '1h', t2 = '18h' }",
        );
        tables.group("help", [CALLERS + 3], "model = 'chat'");
        tables
    }

    /// Handsets, of which the first are in a protected group, and one more user with a chat of its own.
    pub(super) fn for_handsets(handsets: usize, members: usize) -> Self {
        let mut tables = Self::new(handsets + 1, |_| Vec::new());
        tables.group("help", [handsets], "model = 'chat'");
        tables.group("shift", 0..members, "model = 'chat'\nprotection = 'end-to-end'");
        tables
    }

    /// Users who are dealt into chat groups in turn, and affiliated to them.
    pub(crate) fn for_fleet(users: usize, groups: usize) -> Self {
        let mut tables = Self::new(users, |user| vec![id(format_args!("team{}", user % groups))]);
        for group in 0..groups {
            tables.group(
                format_args!("team{group}"),
                (group..users.max(CALLERS)).step_by(groups),
                "model = 'chat'\nhang_time = '0s'",
            );
        }
        tables.0 +=
            &format!("[adhoc]\nmax_participants = {}\n", most_participants(users.max(CALLERS)));
        tables
    }

    pub(super) fn user(&mut self, name: impl std::fmt::Display, groups: &[String]) {
        // Writing to a string cannot fail.
        let _ = writeln!(
            self.0,
            "[[user]]\nid = '{}'\npassword = '{PASSWORD}'\naffiliate = {groups:?}\nallow = ['adhoc', 'emergency']",
            id(name)
        );
    }

    pub(super) fn group(
        &mut self,
        name: impl std::fmt::Display,
        members: impl IntoIterator<Item = impl std::fmt::Display>,
        more: &str,
    ) {
        let members: Vec<_> = members.into_iter().map(id).collect();
        let _ = writeln!(self.0, "[[group]]\nid = '{}'\nmembers = {members:?}\n{more}", id(name));
    }
}
