//! One element or attribute of a document, by its node selector (RFC 4825 6.3, 8.2 to 8.4).
//!
//! Names are matched without their prefixes, which no document of ours needs to tell two elements apart.

use super::conflict;
use super::stated::parse;
use crate::refusal::Refusal;
use axum::http::StatusCode;
use roxmltree::Node;
use std::ops::Range;
use talkplane_sip::mcptt::xml::escaped;

pub(super) const ELEMENT: &str = "application/xcap-el+xml";
pub(super) const ATTRIBUTE: &str = "application/xcap-att+xml";
const MAX_STEPS: usize = 16;

/// One step: a name or `*`, perhaps a position, and perhaps an attribute's value.
struct Step<'a> {
    name: &'a str,
    position: Option<usize>,
    test: Option<(&'a str, &'a str)>,
}

pub(super) struct Selector<'a> {
    steps: Vec<Step<'a>>,
    attribute: Option<&'a str>,
}

fn local(name: &str) -> &str {
    name.rsplit(':').next().unwrap_or(name)
}

impl<'a> Step<'a> {
    /// Reads a step, and leaves what follows it.
    fn read(rest: &mut &'a str) -> Option<Self> {
        let (name, after) = rest.split_at(rest.find(['[', '/']).unwrap_or(rest.len()));
        let mut step = Self { name: local(name), position: None, test: None };
        *rest = after;
        while let Some(inside) = rest.strip_prefix('[') {
            if let Some(test) = inside.strip_prefix('@') {
                let (name, value) = test.split_once('=')?;
                let quote = value.chars().next().filter(|own| matches!(own, '"' | '\''))?;
                let (value, after) = value[1..].split_once(quote)?;
                (step.test, *rest) = (Some((local(name), value)), after.strip_prefix(']')?);
            } else {
                let (number, after) = inside.split_once(']')?;
                (step.position, *rest) =
                    (Some(number.parse::<usize>().ok()?.checked_sub(1)?), after);
            }
        }
        Some(step).filter(|_| !name.is_empty())
    }

    /// The one child that the step names.
    fn child<'d, 'i>(&self, parent: Node<'d, 'i>) -> Option<Node<'d, 'i>> {
        let named = parent.children().filter(|own| {
            own.is_element() && (self.name == "*" || own.tag_name().name() == self.name)
        });
        let placed = named
            .enumerate()
            .filter(|(at, _)| self.position.is_none_or(|position| position == *at))
            .map(|(_, own)| own);
        let has = |node: &Node, (name, value)| {
            node.attributes().any(|own| {
                own.name() == name && (own.value() == value || escaped(own.value()) == value)
            })
        };
        let mut found = placed.filter(|node| self.test.is_none_or(|test| has(node, test)));
        found.next().filter(|_| found.next().is_none())
    }
}

impl<'a> Selector<'a> {
    pub(super) fn parse(text: &'a str) -> Result<Self, Refusal> {
        Self::read(text).ok_or_else(|| {
            Refusal::new(StatusCode::BAD_REQUEST, "the node selector cannot be read")
        })
    }

    fn read(mut rest: &'a str) -> Option<Self> {
        let mut steps = vec![Step::read(&mut rest)?];
        while !rest.is_empty() && steps.len() < MAX_STEPS {
            rest = rest.strip_prefix('/')?;
            if let Some(attribute) = rest.strip_prefix('@') {
                return Some(Self { steps, attribute: Some(local(attribute)) });
            }
            steps.push(Step::read(&mut rest)?);
        }
        rest.is_empty().then_some(Self { steps, attribute: None })
    }

    /// The media type of what it selects.
    pub(super) fn media_type(&self) -> &'static str {
        if self.attribute.is_some() { ATTRIBUTE } else { ELEMENT }
    }

    /// Where the node is in a document: whole, and as a GET returns it.
    fn find(&self, document: &roxmltree::Document) -> Option<[Range<usize>; 2]> {
        let element =
            self.steps.iter().try_fold(document.root(), |parent, step| step.child(parent))?;
        let Some(name) = self.attribute else { return Some([element.range(), element.range()]) };
        element
            .attributes()
            .find(|own| own.name() == name)
            .map(|own| [own.range(), own.range_value()])
    }

    fn range_in(&self, text: &str) -> Result<[Range<usize>; 2], Refusal> {
        self.find(&parse(text.as_bytes())?)
            .ok_or_else(|| Refusal::missing("the document has no such node"))
    }

    pub(super) fn get(&self, text: &str) -> Result<String, Refusal> {
        self.range_in(text).map(|[_, value]| text[value].into())
    }

    /// A document without the node.
    pub(super) fn delete(&self, text: &str) -> Result<String, Refusal> {
        let ([whole, _], mut text) = (self.range_in(text)?, text.to_string());
        text.replace_range(whole, "");
        Ok(text)
    }

    /// A document with this `content` as the node, and whether that is new. `query` may bind the content's prefixes.
    pub(super) fn put(
        &self,
        text: &str,
        content: &str,
        query: &str,
    ) -> Result<(String, bool), Refusal> {
        let (document, content) = (parse(text.as_bytes())?, content.trim());
        let content = if self.attribute.is_some() {
            content.trim_matches(['"', '\'']).replace('"', "&quot;")
        } else {
            content.into()
        };
        let (found, mut changed) = (self.find(&document), text.to_string());
        match &found {
            Some([_, value]) => changed.replace_range(value.clone(), &content),
            None => self
                .insert(&document, &mut changed, &content)
                .ok_or_else(|| conflict("no-parent", "the node's parent does not exist", ""))?,
        }
        let root = document.root_element();
        let bindings =
            query.split("xmlns(").filter_map(|own| own.split_once(')')?.0.split_once('='));
        for (prefix, uri) in
            bindings.filter(|(prefix, _)| root.lookup_namespace_uri(Some(prefix)).is_none())
        {
            let is_name = prefix.chars().all(|own| own.is_ascii_alphanumeric() || own == '-');
            if let Some(at) = changed.find(" xmlns=").filter(|_| is_name) {
                changed.insert_str(at, &format!(" xmlns:{prefix}=\"{}\"", escaped(uri)));
            }
        }
        let parsed = parse(changed.as_bytes())
            .map_err(|_| conflict("not-xml-frag", "the body is not one well-formed node", ""))?;
        if self.find(&parsed).is_none_or(|[_, value]| changed[value] != content) {
            return Err(conflict("cannot-insert", "the selector would not select the body", ""));
        }
        Ok((changed, found.is_none()))
    }

    /// Adds an element as its parent's last child. No attribute that a document lacks means anything.
    fn insert(
        &self,
        document: &roxmltree::Document,
        text: &mut String,
        content: &str,
    ) -> Option<()> {
        let (_, above) = self
            .steps
            .split_last()
            .filter(|(_, above)| !above.is_empty() && self.attribute.is_none())?;
        let parent =
            above.iter().try_fold(document.root(), |parent, step| step.child(parent))?.range();
        let end = text[parent.clone()].rfind("</")?;
        text.insert_str(parent.start + end, content);
        Some(())
    }
}
