//! Input that is made to take long to read, or much memory to keep.

#![cfg(test)]

use talkplane_sip::mcptt::{Body, Info};
use talkplane_sip::sdp::Description;
use talkplane_sip::{Message, overload};

fn fault_in(content: &str) -> String {
    let document = format!("<mcpttinfo><mcptt-Params>{content}</mcptt-Params></mcpttinfo>");
    Info::parse(document.as_bytes()).map_or_else(|fault| fault.to_string(), |_| String::new())
}

#[test]
fn no_fault_that_one_reader_forgives_hides_a_documents_depth() {
    let nested = "<a>".repeat(680) + &"</a>".repeat(680);
    assert!(fault_in(&nested).contains("nests"));
    for decoy in ["<a></:a>", "<:a></a>", "<!-- -- -->", "<?a?>", "<![CDATA[<]]>", "<a b='>'/>"] {
        assert_ne!(fault_in(&format!("{decoy}{nested}")), "", "behind {decoy}");
    }
    assert_eq!(fault_in(&("<a>".repeat(30) + &"</a>".repeat(30))), "");
}

#[test]
fn attributes_and_namespaces_are_counted_before_they_are_compared() {
    let each =
        |name: &str, count| (0..count).map(|at| format!(" {name}{at}='x'")).collect::<String>();
    assert_eq!(fault_in(&format!("<a{}/>", each("b", 32))), "");
    assert!(fault_in(&format!("<a{}/>", each("b", 33))).contains("attributes"));
    let (outer, inner) = (each("xmlns:b", 20), each("xmlns:c", 20));
    assert!(fault_in(&format!("<a{outer}><a{inner}/></a>")).contains("namespaces"));
    assert_eq!(fault_in(&format!("<a{outer}/>").repeat(50)), "");
}

#[test]
fn a_description_is_short_and_has_each_format_once() {
    let head = "v=0\r\no=- 1 1 IN IP4 192.0.2.1\r\ns=-\r\nc=IN IP4 192.0.2.1\r\nt=0 0\r\n";
    let repeated = Description::parse(format!("{head}m=audio 4 RTP/AVP 8 8 08 0\r\n").as_bytes());
    assert_eq!(repeated.unwrap().audio.unwrap().codecs.len(), 2);
    let long = format!("{head}m=audio 4 RTP/AVP 8\r\n{}", "a=x\r\n".repeat(512));
    assert!(Description::parse(long.as_bytes()).unwrap_err().0.contains("512 lines"));
}

fn request(headers: &str) -> String {
    format!(
        "INVITE sip:x SIP/2.0\r\nVia: SIP/2.0/UDP x\r\nFrom: \"A, <B>\" <sip:a@x>;tag=1\r\nt: sip:b@x\r\n\
         Call-ID: 1\r\nCSeq: 1 INVITE\r\n{headers}\r\n"
    )
}

#[test]
fn the_elements_of_routing_lists_count_as_headers() {
    for name in ["Via", "Contact", "Path", "Route", "Record-Route"] {
        let check = |count| {
            Message::parse(request(&format!("{name}: {}\r\n", "a,".repeat(count))).as_bytes()).1
        };
        assert_eq!((check(255), check(256)), (Ok(()), Err("there are too many headers".into())));
    }
}

#[test]
fn a_sender_is_named_without_parsing() {
    let asserted = request("p-asserted-identity : <sip:c@x>, <tel:1>\r\n");
    let in_body = request("\r\nP-Asserted-Identity: <sip:c@x>\r\n");
    for (message, sender) in [
        (request(""), Some("sip:a@x")),
        (in_body, Some("sip:a@x")),
        (asserted.replace("INVITE sip:x SIP/2.0", "SIP/2.0 200 OK"), Some("sip:b@x")),
        (asserted.replace("INVITE", "REGISTER"), Some("sip:b@x")),
        (asserted, Some("sip:c@x")),
        (request("").replace("From", "Subject"), None),
    ] {
        assert_eq!(overload::named_sender(message.as_bytes()), sender, "{message}");
    }
}
