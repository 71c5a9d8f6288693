//! A site in which every kind of record is stored, with every optional field filled in somewhere.

use super::pin;
use crate::lab::*;
use crate::procedures::pre_established::{acknowledge, establish, refer};
use serde_json::{Value, json};
use talkplane_codec::Format;

const AS_CHIEF_IN_AN_EMERGENCY: &str = "<emergency-ind>true</emergency-ind><alert-ind>true</alert-ind>\
    <anyExt><functional-alias-URI><mcpttURI>sip:chief@example.org</mcpttURI></functional-alias-URI></anyExt>";
/// A table with which the entries of a fixture are never too old.
pub const LONG_HISTORY: &str = "[history]\ndays = 36500\n";
/// The users that have a client in the scene.
pub const REGISTERED: [&str; 10] =
    ["alice", "bob", "carol", "dave", "erin", "parked", "zoe", "uma", "vic", "wes"];

/// The lab's site, with further tables.
pub fn site(more: &str) -> Site<'_> {
    let users = &[("alice", "allow = ['emergency', 'imminent-peril', 'broadcast', 'regroup']")];
    Site { users, chat: "hang_time = '0s'", more, ..Site::default() }
}

/// A cluster whose calls branch after two legs, and which has the partner `police`.
pub fn cluster(setup: Setup, lease: &str) -> Cluster {
    pin::choose_binary();
    let more = LONG_HISTORY.to_string() + &partner("police", "keep_alive = '1m'");
    let mut cluster = Cluster::start(setup, site(&more));
    cluster.keys += &format!("spread = 2\nlease = '{lease}'\n");
    cluster
}

/// Makes every definition of `definitions.toml` through the API, and changes the site file's.
pub fn define(api: &Api) {
    let tables: Value = toml::from_str(&pin::read("definitions.toml")).unwrap();
    for (table, route) in
        [("user", "users"), ("alias", "aliases"), ("partner", "partners"), ("group", "groups")]
    {
        for definition in tables[table].as_array().unwrap() {
            api.ok(&format!("POST {route}"), definition);
        }
    }
    api.ok("PATCH users/sip:erin@example.org", json!({"priority": 2}));
    api.ok("DELETE users/sip:outsider@example.org", "");
}

/// Clients that have signed in through one SIP address.
pub struct Scene {
    node: &'static str,
    /// The clients, which are kept so that their ports stay open.
    peers: Vec<Peer>,
}

impl Scene {
    /// `node` is a control node of a cluster. A single server has the address of `c1`.
    pub fn through(node: &'static str) -> Self {
        Self { node, peers: Vec::new() }
    }

    pub fn peer(&self, name: &'static str) -> Peer {
        Cluster::peer(name, self.node, false)
    }

    /// Leaves what a single server stores too: definitions, registrations, regroups, emergencies and history.
    pub fn fill(&mut self, lab: &Lab) {
        let api = lab.api();
        define(&api);
        let mut alice = self.peer("alice");
        alice.call("other");
        alice.hang_up();
        let joint =
            [info(""), regroup("create", "joint", "pattern", "group", &["other", "parking"])];
        assert_eq!(alice.message(&joint), "200");
        api.ok("POST regroups", json!({"id": id("pair"), "users": [id("dave"), id("parked")]}));

        assert_eq!(alice.activate(&["chief"], ""), "200");
        let binding = format!(
            "<anyExt><request-type>fa-group-binding-req</request-type><binding-ind>true</binding-ind>\
             <binding-fa-uri>{}</binding-fa-uri></anyExt>",
            id("chief")
        );
        assert_eq!(alice.message(&[info(&binding), list([id("fire")])]), "200");
        alice.moves_to(90_000);
        alice.info = AS_CHIEF_IN_AN_EMERGENCY;
        alice.parts.push(metres_north(90_000));
        alice.call("chat");

        let mut parked = self.peer("parked");
        parked.contact_tags = ";+sip.instance=\"<urn:uuid:7>\"";
        parked.begin_dialog("sip:example.org", &id("parked"));
        parked.send("REGISTER", "", "");
        let challenge = parked.sip.final_response();
        let credentials = parked.credentials(&challenge, "REGISTER", "parked-secret");
        let path = format!("Path: <sip:{};lr>", parked.sip.address);
        parked.send("REGISTER", &format!("{credentials}\n{path}"), "");
        assert_eq!(parked.sip.final_response().status(), Some(200));
        assert_eq!(parked.affiliate(&["fire"]), "200");
        let manual = "<poc-settings xmlns=\"urn:oma:params:xml:ns:poc:poc-settings\"><entity><am-settings>\
            <answer-mode>manual</answer-mode></am-settings></entity></poc-settings>";
        let settings = [about("parked", ""), ("application/poc-settings+xml", manual.into())];
        let publish = |peer: &mut Peer, expires: &str, parts: &[Part]| {
            let response =
                peer.ask("PUBLISH", SERVER, &format!("Event: poc-settings\n{expires}"), parts);
            assert_eq!(response.status(), Some(200), "{response:?}");
        };
        publish(&mut parked, FOREVER, &settings);
        let mut logged_off = self.peer("dave");
        publish(&mut logged_off, "Expires: 0", &[]);
        self.peers.extend([alice, parked, logged_off]);
    }

    /// Leaves what only a cluster stores: calls, sessions, subscriptions and ad hoc groups.
    ///
    /// It follows [`Self::fill`] while `m1` is the only media node. Returns `m2` and the partner.
    pub fn call(&mut self, cluster: &Cluster, lab: &Lab) -> [Lab; 2] {
        self.pre_establish();
        let [m2] = cluster.nodes(["m2"]);
        for (name, suite) in [("bob", GCM), ("carol", CM)] {
            self.peers.push(Secured::chatting(self.peer(name), suite).peer);
        }
        self.protect();
        for (name, format, group, info) in [
            ("bob", Format::Opus, "mixed", ""),
            ("carol", Format::Pcma, "mixed", ""),
            ("alice", Format::AmrWbAligned, "cut-in", PERIL),
            ("erin", Format::Pcmu, "cut-in", ""),
        ] {
            let mut peer = self.peer(name).using(format);
            let sdp = match peer.sdp() {
                // This one has no floor control, and presses by telephone events.
                sdp if format == Format::Pcmu => {
                    sdp[..sdp.find("a=fmtp:0").unwrap()].replace("AVP 0", "AVP 0 101")
                        + "a=rtpmap:101 telephone-event/8000\r\n"
                }
                sdp => sdp.replace("mc_queueing", "mc_queueing;mc_floor_ssrc=7"),
            };
            peer.begin_dialog(SERVER, SERVER);
            let (content_type, body) = multipart(&[("application/sdp", sdp), about(group, info)]);
            peer.send("INVITE", &content_type, &body);
            peer.connected();
            self.peers.push(peer);
        }
        self.call_ad_hoc();

        let patrol =
            group("patrol@police", &["pat@police", "wes"], "model = 'chat'\nhang_time = '0s'");
        let police = lab.beside("police", &[("pat", "")], &(partner("example.org", "") + &patrol));
        police.has_no(&["partners_down"]);
        eventually("the partner", || (lab.metric("talkplane_partners_down ") == 1).then_some(()));
        self.peers.push(self.peer("wes").with(|wes| _ = wes.call("patrol@police")));
        [m2, police]
    }

    /// One pre-established session is in the chat group's call, and one is idle.
    fn pre_establish(&mut self) {
        let [mut dave, mut erin] = ["dave", "erin"].map(|name| self.peer(name));
        let session = establish(&mut dave);
        assert_eq!(refer(&mut dave, &session, "chat", ""), "200");
        acknowledge(&dave, 0);
        dave.answer();
        establish(&mut erin);
        erin.watch("erin", FOREVER);
        self.peers.extend([dave, erin]);
    }

    /// One call is protected hop by hop, with its floor control, and one end to end.
    fn protect(&mut self) {
        let mut zoe = self.peer("zoe");
        zoe.attributes[1] = format!("a=floor-nonce:{:032}\r\n", 7);
        let mut bob = self.peer("bob").with(|bob| bob.profile = "RTP/SAVP");
        bob.call("secret");
        self.peers.extend([Secured::new(zoe, GCM, |zoe| zoe.call("dual")).peer, bob]);
    }

    /// One ad hoc call has a list, which has been changed, and one has criteria.
    fn call_ad_hoc(&mut self) {
        let [mut uma, mut vic, mut wes] = ["uma", "vic", "wes"].map(|name| self.peer(name));
        uma.headers = "Answer-Mode: Manual".into();
        let is_secure = "<anyExt><end-to-end-security>true</end-to-end-security></anyExt>";
        uma.invite_ad_hoc(is_secure, &named("vic wes"));
        let identity = vic.answer().after("Contact: <", &['>']).unwrap().to_string();
        _ = (wes.answer(), uma.connected());
        assert_eq!(uma.changes("", &named("wes;method=BYE")).status(), Some(200));
        wes.is_released();
        let follows =
            vic.ask("SUBSCRIBE", &identity, &format!("Event: conference\n{FOREVER}"), &[]);
        assert_eq!(follows.status(), Some(200));
        vic.receives("NOTIFY");

        let mut caller = self.peer("uma");
        let mut leaver = self.peer("erin");
        [&mut caller, &mut wes, &mut leaver].into_iter().for_each(|peer| peer.moves_to(100));
        caller.invite_ad_hoc(&criteria("near caller 1km and not tag medic"), &[]);
        _ = (wes.answer(), leaver.answer(), caller.connected());
        leaver.hang_up();
        self.peers.extend([uma, vic, wes, caller, leaver]);
    }
}
