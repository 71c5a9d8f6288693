//! Reading and writing the XML bodies.

use crate::Malformed;
use roxmltree::{Document, Node, ParsingOptions};

/// The most nodes in a document. A message of the greatest length has fewer, unless it is padded
/// with empty elements.
pub const MAX_NODES: u32 = 8000;
/// The deepest nesting that is accepted. The parser recurses, and no body of ours nests half as
/// deep.
const MAX_DEPTH: usize = 32;

/// The most attributes of one element, and the most namespaces in force at one. The parser compares each with
/// all the others.
const MAX_ATTRIBUTES: usize = 32;

pub const PROLOGUE: &str = "<?xml version=\"1.0\" encoding=\"UTF-8\"?>";

/// Parses a document, refusing DTDs, and reads it through its root element.
pub fn read<T>(
    bytes: &[u8],
    namespace: &str,
    root: &str,
    read: impl FnOnce(Element) -> Result<T, Malformed>,
) -> Result<T, Malformed> {
    let document = parse(bytes, root, MAX_NODES)?;
    let top = Element::top(&document, namespace);
    read(top.find(root).ok_or_else(|| format!("the body has no {root} element in {namespace}"))?)
}

/// Parses a document of at most so many nodes, refusing DTDs. Errors call it by this `name`.
pub fn parse<'a>(bytes: &'a [u8], name: &str, nodes_limit: u32) -> Result<Document<'a>, Malformed> {
    let text = std::str::from_utf8(bytes.trim_ascii())
        .map_err(|_| format!("the {name} body is not UTF-8"))?;
    check_shape(text).map_err(|fault| format!("the {name} body {fault}"))?;
    let options = ParsingOptions { allow_dtd: false, nodes_limit, ..ParsingOptions::default() };
    Document::parse_with_options(text, options)
        .map_err(|error| format!("the {name} body is not valid XML: {error}").into())
}

/// Refuses a document that would take the parser long, or deep into its stack.
///
/// The two readers differ in what they take for a fault, so one that this reader finds is final.
fn check_shape(text: &str) -> Result<(), String> {
    use quick_xml::events::Event::{Empty, End, Eof, Start};
    let count = |byte, bytes: &[u8]| memchr::memchr_iter(byte, bytes).count();
    if count(b'<', text.as_bytes()) <= MAX_DEPTH && count(b'=', text.as_bytes()) <= MAX_ATTRIBUTES {
        return Ok(());
    }
    let mut reader = quick_xml::Reader::from_str(text);
    // How many namespaces are in force at each open element.
    let mut open = Vec::new();
    loop {
        let (element, stays_open) = match reader.read_event() {
            Ok(Start(element)) => (element, true),
            Ok(Empty(element)) => (element, false),
            Ok(End(_)) => {
                open.pop();
                continue;
            }
            Ok(Eof) => return Ok(()),
            Ok(_) => continue,
            Err(error) => return Err(format!("is not valid XML: {error}")),
        };
        let (mut attributes, mut namespaces) = (0, open.last().copied().unwrap_or(0));
        for attribute in element.attributes().with_checks(false) {
            let attribute = attribute.map_err(|error| format!("is not valid XML: {error}"))?;
            attributes += 1;
            namespaces += usize::from(attribute.key.as_namespace_binding().is_some());
            if attributes.max(namespaces) > MAX_ATTRIBUTES {
                return Err(format!(
                    "has over {MAX_ATTRIBUTES} attributes or namespaces at one element"
                ));
            }
        }
        if stays_open && open.len() == MAX_DEPTH {
            return Err(format!("nests more than {MAX_DEPTH} elements"));
        }
        open.extend(stays_open.then_some(namespaces));
    }
}

#[derive(Clone, Copy)]
pub struct Element<'a, 'input> {
    node: Node<'a, 'input>,
    namespace: &'a str,
}

impl<'a, 'input> Element<'a, 'input> {
    /// What holds a document's root, whose elements are looked for in this namespace.
    pub fn top(document: &'a Document<'input>, namespace: &'a str) -> Self {
        Self { node: document.root(), namespace }
    }

    /// This element, with another namespace for its descendants to be looked for in.
    pub fn extended(self, namespace: &'a str) -> Self {
        Self { namespace, ..self }
    }

    pub fn declares(self, namespace: &str) -> bool {
        self.node.namespaces().any(|declared| declared.uri() == namespace)
    }

    /// The elements below this one, in any wrapping.
    ///
    /// Some clients leave the namespace out, so no namespace counts as the right one.
    pub fn elements(self) -> impl Iterator<Item = Self> {
        let matches = move |node: &Node| {
            node.is_element()
                && node.tag_name().namespace().is_none_or(|namespace| namespace == self.namespace)
        };
        self.node.descendants().skip(1).filter(matches).map(move |node| Self { node, ..self })
    }

    /// The elements below this one with a name.
    pub fn all(self, name: &str) -> impl Iterator<Item = Self> {
        self.elements().filter(move |element| element.name() == name)
    }

    /// The element's name, without its prefix.
    pub fn name(&self) -> &str {
        self.node.tag_name().name()
    }

    /// The first element with a name that lies directly in this one.
    pub fn child(self, name: &str) -> Option<Self> {
        let is_it = |node: &Node| {
            node.is_element()
                && node.tag_name().name() == name
                && node.tag_name().namespace().is_none_or(|own| own == self.namespace)
        };
        self.node.children().find(is_it).map(|node| Self { node, ..self })
    }

    pub fn find(self, name: &str) -> Option<Self> {
        self.all(name).next()
    }

    /// All the text in this element, trimmed.
    pub fn text(self) -> String {
        self.node
            .descendants()
            .filter(Node::is_text)
            .filter_map(|node| node.text())
            .collect::<String>()
            .trim()
            .into()
    }

    /// The text in this element, unless that is empty.
    pub fn content(self) -> Option<String> {
        Some(self.text()).filter(|text| !text.is_empty())
    }

    /// The text of the first element with a name, unless that is empty.
    pub fn value(self, name: &str) -> Option<String> {
        self.find(name).and_then(Self::content)
    }

    pub fn values(self, name: &str) -> Vec<String> {
        self.all(name).filter_map(Self::content).collect()
    }

    /// An attribute, whatever its prefix, unless it is empty.
    pub fn attribute(self, name: &str) -> Option<String> {
        let attribute = self.node.attributes().find(|attribute| attribute.name() == name)?;
        Some(attribute.value().trim().to_string()).filter(|text| !text.is_empty())
    }

    /// The first element with a name, as a boolean.
    pub fn flag(self, name: &str) -> Result<Option<bool>, Malformed> {
        self.find(name).map_or(Ok(None), Self::boolean)
    }

    /// This element's text as a boolean, unless it is empty.
    pub fn boolean(self) -> Result<Option<bool>, Malformed> {
        match self.content().as_deref() {
            None => Ok(None),
            Some("true" | "1") => Ok(Some(true)),
            Some("false" | "0") => Ok(Some(false)),
            Some(_) => Err(format!("{} is not true or false", self.name()).into()),
        }
    }
}

/// Any text, made fit for an element's content or an attribute's value.
pub fn escaped(text: impl ToString) -> String {
    let is_forbidden = |c: char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}');
    quick_xml::escape::escape(text.to_string().replace(is_forbidden, " ")).into()
}

/// An element that holds text.
pub fn leaf(name: &str, text: impl ToString) -> String {
    format!("<{name}>{}</{name}>", escaped(text))
}

/// An element for each text.
pub fn leaves(name: &str, texts: impl IntoIterator<Item = impl ToString>) -> String {
    texts.into_iter().map(|text| leaf(name, text)).collect()
}

/// An element that holds others, or nothing if there are none.
pub fn branch(name: &str, content: String) -> String {
    if content.is_empty() { content } else { format!("<{name}>{content}</{name}>") }
}
