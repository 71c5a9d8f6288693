//! The SIP requests that carry tokens and keys.

use super::{Identity, Key, Web};
use crate::lab::*;

/// A part of a body, which need not be text.
pub type Binary = (&'static str, Vec<u8>);

/// Whom the initial configuration names as the signer of group keys.
pub const GMS: &str = "sip:mcptt-gms@example.org";
pub const PUBLISH_SETTINGS: &str = "Event: poc-settings\nExpires: 4294967295";

/// A client that has registered over TCP.
pub fn connect(name: &'static str) -> Peer {
    Peer::at(name, Peer::new(name).sdp_host, true).with(Peer::register)
}

pub fn token_info(web: &Web) -> Part {
    info(&format!(
        "<mcptt-access-token type=\"Normal\"><mcpttString>{}</mcpttString></mcptt-access-token>",
        web.token
    ))
}

pub fn settings(mode: &str) -> Part {
    let xml = format!(
        "<poc-settings xmlns=\"urn:oma:params:xml:ns:poc:poc-settings\"><entity><am-settings><answer-mode>{mode}</answer-mode></am-settings></entity></poc-settings>"
    );
    ("application/poc-settings+xml", xml)
}

pub fn binary((kind, text): Part) -> Binary {
    (kind, text.into())
}

pub fn multipart_type(boundary: &str) -> String {
    format!("multipart/mixed;boundary={boundary}")
}

/// A body in which each part's Content-ID is its index.
pub fn multipart_body(boundary: &str, parts: &[Binary]) -> Vec<u8> {
    let mut body = Vec::new();
    for (index, (kind, content)) in parts.iter().enumerate() {
        body.extend(
            format!(
                "--{boundary}\r\nContent-Type: {kind}\r\nContent-ID: <{index}@handset>\r\n\r\n"
            )
            .bytes(),
        );
        body.extend(content.iter().chain(b"\r\n"));
    }
    [body, format!("--{boundary}--\r\n").into()].concat()
}

pub fn keys_path(group: &str) -> String {
    format!(
        "org.3gpp.MCPTT-GKTP/global/byGroupID/{}/~~/group/list-service/mgktp:GKTPs?xmlns(mgktp=urn:3gpp:ns:mcpttGKTP:1.0)",
        id(group)
    )
}

/// The MIKEY messages in a NOTIFY.
pub fn messages_in(notify: &Text) -> Vec<Vec<u8>> {
    notify.values("GKTP").iter().map(|text| hex::decode(text).unwrap()).collect()
}

/// The first group key in a NOTIFY.
#[track_caller]
pub fn key_in(notify: &Text, identity: &Identity) -> Key {
    identity.open(messages_in(notify).first().expect(&notify.0), GMS).unwrap().0
}

impl Peer {
    /// Sends a request in the current dialog, and returns the final response.
    pub fn send_parts(&mut self, method: &str, headers: &str, parts: &[Binary]) -> Text {
        let headers = format!("{headers}\nContent-Type: {}", multipart_type("outer"));
        self.send_bytes(method, &headers, &multipart_body("outer", parts));
        self.sip.final_response()
    }

    pub fn publish(&mut self, parts: &[Binary]) -> Text {
        self.begin_dialog(SERVER, SERVER);
        self.send_parts("PUBLISH", PUBLISH_SETTINGS, parts)
    }

    /// Asks for service authorisation with a token.
    pub fn authorise(&mut self, web: &Web) -> Text {
        self.publish(&[token_info(web), settings("automatic")].map(binary))
    }

    /// The same, with a MIKEY message.
    pub fn share(&mut self, web: &Web, message: &[u8]) -> Text {
        self.publish(&[
            binary(token_info(web)),
            binary(settings("automatic")),
            ("application/mikey", message.into()),
        ])
    }

    /// Subscribes to some paths below the XCAP root, with the client's token if it has one.
    pub fn subscribe(&mut self, web: &Web, paths: &[&str]) -> Text {
        let parts = [list(paths.iter().map(|path| path.to_string())), token_info(web)];
        self.ask(
            "SUBSCRIBE",
            SERVER,
            "Event: xcap-diff\nExpires: 600",
            &parts[..2 - usize::from(web.token.is_empty())],
        )
    }

    /// The same, which must succeed. Returns the first NOTIFY.
    #[track_caller]
    pub fn follow(&mut self, web: &Web, paths: &[&str]) -> Text {
        self.subscribe(web, paths).is(200);
        self.receives("NOTIFY")
    }
}
