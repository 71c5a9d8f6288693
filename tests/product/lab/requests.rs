//! The requests of the group procedures, written out as text, and ways to read what comes back.

use super::{PATIENCE, Packet, Peer, Text};
use nix::sys::socket::MsgFlags;
use std::time::Instant;

/// The packet type of an RTCP receiver report (RFC 3550 6.4.2).
const RECEIVER_REPORT: u8 = 201;

pub type Part = (&'static str, String);

pub const SERVER: &str = "sip:mcptt@example.org";
pub const FOREVER: &str = "Expires: 4294967295";
pub const EMERGENCY: &str =
    "<emergency-ind type=\"Normal\"><mcpttBoolean>true</mcpttBoolean></emergency-ind>";
pub const NO_EMERGENCY: &str = "<emergency-ind>false</emergency-ind>";
pub const PERIL: &str = "<imminentperil-ind>true</imminentperil-ind>";
pub const BROADCAST: &str = "<broadcast-ind>true</broadcast-ind>";

/// A name without a domain is in the first system's.
pub fn id(name: &str) -> String {
    if name.contains('@') { format!("sip:{name}") } else { format!("sip:{name}@example.org") }
}

/// A table for the site file. Its floor messages are never repeated.
pub fn group(name: &str, members: &[&str], more: &str) -> String {
    let members: Vec<_> = members.iter().map(|name| id(name)).collect();
    format!(
        "[[group]]\nid = '{}'\nmembers = {members:?}\ntimers = {{ c7 = 1, c20 = 1, t1 = '30s', t3 = '0s' }}\n{more}\n",
        id(name)
    )
}

pub fn info(elements: &str) -> Part {
    let xml = format!(
        "<mcpttinfo xmlns=\"urn:3gpp:ns:mcpttInfo:1.0\"><mcptt-Params>{elements}</mcptt-Params></mcpttinfo>"
    );
    ("application/vnd.3gpp.mcptt-info+xml", xml)
}

/// An info about a user or group.
pub fn about(name: &str, elements: &str) -> Part {
    info(&format!(
        "<mcptt-request-uri type=\"Normal\"><mcpttURI>{}</mcpttURI></mcptt-request-uri>{elements}",
        id(name)
    ))
}

pub fn list(uris: impl IntoIterator<Item = String>) -> Part {
    let entries: String = uris.into_iter().map(|uri| format!("<entry uri=\"{uri}\"/>")).collect();
    let xml = format!(
        "<resource-lists xmlns=\"urn:ietf:params:xml:ns:resource-lists\"><list>{entries}</list></resource-lists>"
    );
    ("application/resource-lists+xml", xml)
}

/// A list of names, each of which may have a URI parameter.
pub fn named(names: &str) -> [Part; 1] {
    let entry = |name: &str| {
        name.split_once(';').map_or(id(name), |(name, more)| format!("{};{more}", id(name)))
    };
    [list(names.split(' ').map(entry))]
}

/// A place this many metres north of where the equator meets the prime meridian.
pub fn metres_north(metres: u32) -> Part {
    location((f64::from(metres) / 111_195.0 / 90.0 * f64::from(1 << 23)) as u32, 0)
}

pub fn criteria(text: &str) -> String {
    format!("<anyExt><call-participants-criterias>{text}</call-participants-criterias></anyExt>")
}

pub fn location(latitude: u32, longitude: u32) -> Part {
    let xml = format!(
        "<location-info xmlns=\"urn:3gpp:ns:mcpttLocationInfo:1.0\"><Report ReportType=\"NonEmergency\"><CurrentLocation>\
         <CurrentCoordinate><longitude><threebytes>{longitude}</threebytes></longitude>\
         <latitude><threebytes>{latitude}</threebytes></latitude></CurrentCoordinate></CurrentLocation></Report></location-info>"
    );
    ("application/vnd.3gpp.mcptt-location-info+xml", xml)
}

/// A presence document whose prefix `m` stands for the namespace that ends in `kind`.
pub fn pidf(kind: &str, user: &str, client: &str, status: &str, more: &str) -> Part {
    let xml = format!(
        "<presence xmlns=\"urn:ietf:params:xml:ns:pidf\" xmlns:m=\"urn:3gpp:ns:mcpttPresInfo{kind}:1.0\" entity=\"{}\">\
         <tuple id=\"{client}\"><status>{status}</status></tuple>{more}</presence>",
        id(user)
    );
    ("application/pidf+xml", xml)
}

/// `kind` is `group` or `user`.
pub fn regroup(action: &str, name: &str, template: &str, kind: &str, members: &[&str]) -> Part {
    let template = if template.is_empty() {
        String::new()
    } else {
        format!(
            "<preconfig-group-id><preconfigured-group>{}</preconfigured-group></preconfig-group-id>",
            id(template)
        )
    };
    let members: String =
        members.iter().map(|member| format!("<{kind}>{}</{kind}>", id(member))).collect();
    let xml = format!(
        "<mcpttregroup xmlns=\"urn:3gpp:ns:preconfiguredRegroup:1.0\"><mcpttregroup-Params>{template}\
         <mcptt-regroup-uri><mcptt-regroup-uri>{}</mcptt-regroup-uri></mcptt-regroup-uri>\
         <{kind}s-for-regroup>{members}</{kind}s-for-regroup><regroup-action>{action}</regroup-action></mcpttregroup-Params></mcpttregroup>",
        id(name)
    );
    ("application/vnd.3gpp.mcptt-regroup+xml", xml)
}

/// The Content-Type header, and the body.
pub fn multipart(parts: &[Part]) -> (String, String) {
    let each =
        parts.iter().map(|(kind, text)| format!("--b\r\nContent-Type: {kind}\r\n\r\n{text}\r\n"));
    match parts {
        [] => Default::default(),
        [(kind, text)] => (format!("Content-Type: {kind}"), text.clone()),
        _ => (
            "Content-Type: multipart/mixed;boundary=b".into(),
            each.collect::<String>() + "--b--\r\n",
        ),
    }
}

fn short(text: &str) -> String {
    text.replace("sip:", "").replace("@example.org", "")
}

impl Text {
    /// The text in each element of a name, with IDs cut down to their user part.
    pub fn values(&self, name: &str) -> Vec<String> {
        let end = format!("</{name}>");
        let starts = self
            .body()
            .split(&format!("<{name}"))
            .skip(1)
            .filter(|rest| rest.starts_with(['>', ' ']))
            .map(String::from)
            .collect::<Vec<_>>();
        let text = |inner: &str| {
            inner.split('<').filter_map(|piece| Some(piece.split_once('>')?.1)).collect::<String>()
        };
        starts.iter().filter_map(|rest| Some(short(&text(rest.split_once(&end)?.0)))).collect()
    }

    /// The [`values`](Self::values) of several names, joined by spaces, with `-` for one that is missing.
    pub fn says(&self, names: &str) -> String {
        let value = |name| {
            Some(self.values(name).join(",")).filter(|text| !text.is_empty()).unwrap_or("-".into())
        };
        names.split(' ').map(value).collect::<Vec<_>>().join(" ")
    }

    /// What follows each `start`, up to the end of its tag, without quotes.
    pub fn tags(&self, start: &str) -> Vec<String> {
        self.body()
            .split(start)
            .skip(1)
            .map(|rest| short(rest.split(['>', '/']).next().unwrap()).replace('"', ""))
            .collect()
    }
}

impl Peer {
    /// Sends a request outside its call's dialog, and returns the final response.
    pub fn ask(&mut self, method: &str, target: &str, headers: &str, parts: &[Part]) -> Text {
        let (call, (content_type, body)) = (self.dialog.clone(), multipart(parts));
        self.begin_dialog(target, target);
        self.send(method, &format!("{headers}\n{content_type}\n{}", self.headers), &body);
        self.dialog = call;
        self.sip.receive(|message| {
            message.status() >= Some(200) && message.header("CSeq").ends_with(method)
        })
    }

    pub fn message(&mut self, parts: &[Part]) -> String {
        self.ask("MESSAGE", SERVER, "", parts).verdict().trim().into()
    }

    pub fn client_id(&self) -> String {
        format!("urn:uuid:{}", self.sip.address.port())
    }

    pub fn affiliate(&mut self, groups: &[&str]) -> String {
        self.affiliate_user(self.name, groups)
    }

    pub fn affiliate_user(&mut self, user: &str, groups: &[&str]) -> String {
        let status: String =
            groups.iter().map(|name| format!("<m:affiliation group=\"{}\"/>", id(name))).collect();
        let parts =
            [about(user, ""), pidf("", user, &self.client_id(), &status, "<m:p-id>7d41</m:p-id>")];
        self.ask("PUBLISH", SERVER, &format!("Event: presence\n{FOREVER}"), &parts)
            .verdict()
            .trim()
            .into()
    }

    pub fn affiliated(name: &'static str, groups: &[&str]) -> Self {
        Self::registered(name).with(|peer| assert_eq!(peer.affiliate(groups), "200"))
    }

    pub fn activate(&mut self, aliases: &[&str], more: &str) -> String {
        let status: String = aliases
            .iter()
            .map(|alias| format!("<m:functionalAlias functionalAliasID=\"{}\"/>", id(alias)))
            .collect();
        let parts = [about(self.name, ""), pidf("FA", self.name, &self.client_id(), &status, more)];
        self.ask("PUBLISH", SERVER, &format!("Event: presence\n{FOREVER}"), &parts)
            .verdict()
            .trim()
            .into()
    }

    /// Subscribes to a user's presence, and returns the first notification.
    pub fn watch(&mut self, user: &str, expires: &str) -> Text {
        let response = self.ask(
            "SUBSCRIBE",
            SERVER,
            &format!("Event: presence\n{expires}"),
            &[about(user, "")],
        );
        assert_eq!(response.status(), Some(200), "{response:?}");
        self.receives("NOTIFY")
    }

    /// The groups of all its user's clients, as the server has them now.
    pub fn groups(&mut self) -> Vec<String> {
        self.watch(self.name, "Expires: 0")
            .tags("affiliation group=")
            .iter()
            .map(|tag| tag.replace(" status=affiliated", ""))
            .collect()
    }

    /// Checks that the server has sent it no request, by one that the server answers afterwards.
    #[track_caller]
    pub fn is_left_alone(&mut self) {
        self.ask("OPTIONS", SERVER, "", &[]);
        let requests: Vec<_> = self
            .sip
            .backlog
            .iter()
            .filter(|text| text.status().is_none() && !text.0.starts_with("ACK"))
            .collect();
        assert!(requests.is_empty(), "to {}: {requests:#?}", self.name);
    }

    /// Calls a group, has these members answer, and returns the INVITEs that they got.
    pub fn gathers(&mut self, group: &str, members: &mut [&mut Self]) -> Vec<Text> {
        self.invite(group);
        let invites = members.iter_mut().map(|member| member.answer()).collect();
        self.connected();
        invites
    }

    /// Sends a re-INVITE with these elements, and returns the final response.
    pub fn signals(&mut self, group: &str, elements: &'static str) -> Text {
        self.info = elements;
        self.offer(group);
        self.info = "";
        let response = self.sip.final_response();
        self.send("ACK", "", "");
        response
    }

    /// Starts an ad hoc call, with more elements for its info and more bodies.
    pub fn invite_ad_hoc(&mut self, elements: &str, parts: &[Part]) {
        self.begin_dialog(SERVER, SERVER);
        self.offer_with(&format!("<session-type>adhoc</session-type>{elements}"), parts);
    }

    /// Sends a re-INVITE about its ad hoc call, and returns the final response.
    pub fn changes(&mut self, elements: &str, parts: &[Part]) -> Text {
        self.offer_with(elements, parts);
        let response = self.sip.final_response();
        self.send("ACK", "", "");
        response
    }

    pub fn moves_to(&mut self, metres: u32) {
        assert_eq!(self.message(&[metres_north(metres)]), "200");
    }

    /// Waits for a BYE, and returns the text of its Reason.
    pub fn is_released(&mut self) -> String {
        self.receives("BYE").after("text=\"", &['"']).unwrap_or_default().into()
    }

    /// Passes over floor messages until this one.
    #[track_caller]
    pub fn until(&self, summary: &str) -> Packet {
        self.until_each(&[summary])
    }

    /// Passes over floor messages until these have come, in any order. Returns the last.
    #[track_caller]
    pub fn until_each(&self, summaries: &[&str]) -> Packet {
        let (start, mut passed) = (Instant::now(), Vec::new());
        while let Some(packet) =
            Packet::read(&self.floor, MsgFlags::empty()).filter(|_| start.elapsed() < PATIENCE)
        {
            // The server's RTCP reports come here too, if the peer's own have left from this port.
            if matches!(packet.bytes[..], [_, RECEIVER_REPORT, ..]) {
                continue;
            }
            passed.push(packet.summary());
            if summaries.iter().all(|summary| passed.iter().any(|seen| seen == summary)) {
                return packet;
            }
        }
        panic!("{} waited for {summaries:?}, and got {passed:?}", self.name);
    }

    /// Takes the floor, is heard by these listeners, and keeps the floor. Returns the first one's Floor Taken.
    #[track_caller]
    pub fn is_heard_by(&mut self, listeners: &[&Self]) -> Packet {
        self.press();
        self.until("Granted");
        let taken: Vec<_> = listeners
            .iter()
            .map(|listener| listener.until(&format!("Taken {}", self.name)))
            .collect();
        let words = format!("words {}", fastrand::u32(..));
        self.say(&words);
        listeners.iter().for_each(|listener| _ = listener.hears(&words));
        taken.into_iter().next().unwrap()
    }

    /// Takes the floor, is heard by these listeners, and releases the floor.
    #[track_caller]
    pub fn talks_to(&mut self, listeners: &[&Self]) -> Packet {
        let taken = self.is_heard_by(listeners);
        self.release();
        self.until("Idle");
        taken
    }
}
