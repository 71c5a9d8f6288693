//! The language in which a caller says whom it wants. `docs/ad-hoc.md` describes it.

use super::geometry::{self, Area, Point};
use rstar::AABB;
use std::iter::Peekable;
use talkplane_directory::{Id, Position, is_tag};

const LONGEST_TEXT: usize = 4096;
const DEEPEST: usize = 8;
/// The widest circle or area, in metres.
const WIDEST: f64 = 1_000_000.0;
/// Someone who is in stays in until this far outside, or a tenth of a circle's radius if that is more.
const MARGIN: f64 = 30.0;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Term {
    /// A circle, which without a centre is around the caller.
    Near(Option<Point>, f64),
    Inside(Area),
    Alias(Id),
    Group(Id),
    Tag(String),
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Expression {
    Is(Term),
    Not(Box<Self>),
    All(Vec<Self>),
    Any(Vec<Self>),
}

/// Criteria that are known to parse.
#[derive(Clone, Debug, PartialEq)]
pub struct Criteria {
    pub text: String,
    pub(crate) expression: Expression,
}

/// What criteria are tested against.
pub(crate) trait Subject {
    fn place(&self) -> Option<Point>;
    fn caller(&self) -> Option<Point>;
    /// For a term that is not about places.
    fn has(&self, term: &Term) -> bool;
}

impl Term {
    fn margin(&self) -> f64 {
        if let Self::Near(_, radius) = self { MARGIN.max(radius / 10.0) } else { MARGIN }
    }

    /// A box outside which it does not hold, even with its margin.
    pub(crate) fn bounds(&self, caller: Option<Point>) -> Option<AABB<Point>> {
        match self {
            Self::Near(centre, radius) => {
                Some(geometry::around(centre.or(caller)?, radius + self.margin()))
            }
            Self::Inside(area) => Some(geometry::around(area.origin, area.reach + MARGIN)),
            _ => None,
        }
    }

    /// The name of its alias, group or tag.
    pub(crate) fn name(&self) -> Option<&str> {
        match self {
            Self::Alias(id) | Self::Group(id) => Some(id.as_str()),
            Self::Tag(tag) => Some(tag),
            _ => None,
        }
    }

    /// Terms that select fewer come first, as far as their kind tells.
    fn breadth(&self) -> usize {
        match self {
            Self::Alias(_) => 1,
            Self::Near(..) | Self::Inside(_) => 10,
            Self::Group(_) => 100,
            Self::Tag(_) => 1000,
        }
    }
}

impl Expression {
    /// `leeway` is 1 for someone who is in already, and 0 for a newcomer.
    pub(crate) fn holds(&self, subject: &impl Subject, leeway: f64) -> bool {
        match self {
            Self::Is(term @ Term::Near(centre, radius)) => {
                let ends = subject.place().zip(centre.or(subject.caller()));
                ends.is_some_and(|(place, centre)| {
                    geometry::distance(place, centre) <= radius + leeway * term.margin()
                })
            }
            Self::Is(Term::Inside(area)) => {
                subject.place().is_some_and(|place| area.excess(place) <= leeway * MARGIN)
            }
            Self::Is(term) => subject.has(term),
            Self::Not(inner) => !inner.holds(subject, -leeway),
            Self::All(parts) => parts.iter().all(|part| part.holds(subject, leeway)),
            Self::Any(parts) => parts.iter().any(|part| part.holds(subject, leeway)),
        }
    }

    pub(crate) fn terms(&self) -> Vec<&Term> {
        match self {
            Self::Is(term) => vec![term],
            Self::Not(inner) => inner.terms(),
            Self::All(parts) | Self::Any(parts) => parts.iter().flat_map(Self::terms).collect(),
        }
    }

    /// Terms of which every match satisfies one, so that only their indexes need be searched.
    pub(crate) fn anchors(&self) -> Option<Vec<&Term>> {
        match self {
            Self::Is(term) => Some(vec![term]),
            Self::Not(_) => None,
            Self::All(parts) => parts
                .iter()
                .filter_map(Self::anchors)
                .min_by_key(|terms| terms.iter().map(|term| term.breadth()).sum::<usize>()),
            Self::Any(parts) => parts
                .iter()
                .map(Self::anchors)
                .collect::<Option<Vec<_>>>()
                .map(|terms| terms.concat()),
        }
    }
}

impl Criteria {
    /// The error says what was expected, and what stood there.
    pub fn parse(text: &str) -> Result<Self, String> {
        if text.len() > LONGEST_TEXT {
            return Err(format!("they are longer than {LONGEST_TEXT} bytes"));
        }
        let spaced = text.replace('(', " ( ").replace(')', " ) ").replace(',', " and ");
        let mut parser = Parser(spaced.split_whitespace().peekable());
        let expression = parser.any(DEEPEST)?;
        match parser.0.next() {
            Some(word) => Err(expected("`and` or `or`", Some(word))),
            None if expression.anchors().is_none() => {
                Err("`not` can only narrow down what another criterion selects".into())
            }
            None => Ok(Self { text: text.trim().into(), expression }),
        }
    }

    /// The smallest distance around the caller that they name.
    pub(crate) fn radius_around_caller(&self) -> Option<f64> {
        let radii = self.expression.terms().into_iter().filter_map(|term| {
            if let Term::Near(None, radius) = term { Some(*radius) } else { None }
        });
        radii.min_by(f64::total_cmp)
    }
}

fn expected(what: &str, found: Option<&str>) -> String {
    let found = found.map_or("the end".into(), |word| {
        format!("`{}`", word.chars().take(40).collect::<String>())
    });
    format!("expected {what}, and found {found}")
}

struct Parser<'a>(Peekable<std::str::SplitWhitespace<'a>>);

impl Parser<'_> {
    fn takes(&mut self, keyword: &str) -> bool {
        self.0.next_if(|word| word.eq_ignore_ascii_case(keyword)).is_some()
    }

    fn value<T>(&mut self, what: &str, parse: impl FnOnce(&str) -> Option<T>) -> Result<T, String> {
        let word = self.0.next();
        word.and_then(parse).ok_or_else(|| expected(what, word))
    }

    fn list(
        &mut self,
        joint: &str,
        mut part: impl FnMut(&mut Self) -> Result<Expression, String>,
    ) -> Result<Vec<Expression>, String> {
        let mut parts = vec![part(self)?];
        while self.takes(joint) {
            parts.push(part(self)?);
        }
        Ok(parts)
    }

    fn any(&mut self, depth: usize) -> Result<Expression, String> {
        let all =
            |parser: &mut Self| parser.list("and", |parser| parser.one(depth)).map(Expression::All);
        self.list("or", all).map(Expression::Any)
    }

    fn one(&mut self, depth: usize) -> Result<Expression, String> {
        let deeper = || depth.checked_sub(1).ok_or("they are nested too deeply");
        if self.takes("not") {
            Ok(Expression::Not(Box::new(self.one(deeper()?)?)))
        } else if self.takes("(") {
            let inner = self.any(deeper()?)?;
            self.value("`)`", |word| (word == ")").then_some(inner))
        } else {
            self.term().map(Expression::Is)
        }
    }

    fn term(&mut self) -> Result<Term, String> {
        let id = |word: &str| Id::try_from(word.to_string()).ok();
        if self.takes("near") {
            let centre =
                if self.takes("caller") { None } else { Some(geometry::point(self.position()?)) };
            Ok(Term::Near(centre, self.value("a distance from 1m to 1000km", metres)?))
        } else if self.takes("inside") {
            let (first, mut others) = (self.position()?, vec![self.position()?, self.position()?]);
            while self.0.peek().is_some_and(|word| word.parse::<f64>().is_ok()) {
                others.push(self.position()?);
            }
            let area = Some(Area::new(first, &others)).filter(|area| area.reach <= WIDEST);
            area.map(Term::Inside).ok_or("the area is wider than 1000 km".into())
        } else if self.takes("alias") {
            self.value("a functional alias, like sip:chief@example.org", id).map(Term::Alias)
        } else if self.takes("group") {
            self.value("a group, like sip:fire@example.org", id).map(Term::Group)
        } else if self.takes("tag") {
            self.value("a tag", |word| is_tag(word).then(|| Term::Tag(word.into())))
        } else {
            Err(expected("`near`, `inside`, `alias`, `group`, `tag`, `not` or `(`", self.0.next()))
        }
    }

    fn position(&mut self) -> Result<Position, String> {
        let north = self.value("a latitude from -90 to 90", |word| {
            word.parse().ok().filter(|north: &f64| north.abs() <= 90.0)
        })?;
        self.value("a longitude from -180 to 180", |word| {
            Position::from_degrees(north, word.parse().ok()?)
        })
    }
}

fn metres(word: &str) -> Option<f64> {
    let word = word.to_ascii_lowercase();
    let (number, unit) = word
        .strip_suffix("km")
        .map(|number| (number, 1000.0))
        .or(word.strip_suffix('m').map(|number| (number, 1.0)))?;
    Some(unit * number.parse::<f64>().ok()?).filter(|metres| (1.0..=WIDEST).contains(metres))
}

#[cfg(test)]
mod tests {
    use super::*;

    struct At(f64, f64);

    impl Subject for At {
        fn place(&self) -> Option<Point> {
            Position::from_degrees(self.0, self.1).map(geometry::point)
        }

        fn caller(&self) -> Option<Point> {
            At(10.0, 10.0).place()
        }

        fn has(&self, term: &Term) -> bool {
            term.name() == Some("medic")
        }
    }

    #[test]
    fn places_match_with_a_margin_for_those_who_are_in() {
        // A thousandth of a degree of latitude is 111 m.
        let notch = "inside 0 0 0 0.02 0.02 0.02 0.005 0.01 0.02 0";
        for (text, at, verdicts) in [
            ("near 50 8 1km", At(50.0089, 8.0), [true, true]),
            ("NEAR 50 8 1000M", At(50.0095, 8.0), [false, true]),
            ("near 50 8 1km", At(50.0101, 8.0), [false, false]),
            ("near 0 179.9999 100m", At(0.0, -179.9999), [true, true]),
            ("near 90 0 500m", At(89.999, 123.0), [true, true]),
            ("near caller 200m, tag medic", At(10.001, 10.0), [true, true]),
            ("tag medic and not near 50 8 1km", At(50.0085, 8.0), [false, true]),
            ("tag diver or (tag medic and near 1 1 5m)", At(0.0, 0.0), [false, false]),
            (notch, At(0.003, 0.01), [true, true]),
            (notch, At(0.015, 0.01), [false, false]),
            (notch, At(-0.0002, 0.01), [false, true]),
            (notch, At(-0.003, 179.99), [false, false]),
        ] {
            let expression = Criteria::parse(text).unwrap().expression;
            assert_eq!([0.0, 1.0].map(|leeway| expression.holds(&at, leeway)), verdicts, "{text}");
        }
    }

    #[test]
    fn a_mistake_is_named_and_no_text_panics() {
        for (text, cause) in [
            ("", "found the end"),
            ("near 91 0 1km", "latitude from -90 to 90, and found `91`"),
            ("near 1 NaN 1km", "longitude"),
            ("near caller 5", "distance"),
            ("inside 0 0 1 1", "latitude"),
            ("inside 0 0 0 60 40 0", "wider"),
            ("tag a tag b", "`and` or `or`"),
            ("(tag a", "`)`"),
            ("tag a or not tag b", "narrow down"),
            ("alias chief", "functional alias"),
            (&"(".repeat(2000), "too deeply"),
        ] {
            assert!(Criteria::parse(text).unwrap_err().contains(cause), "{text}");
        }
        let words = [
            "near", "caller", "inside", "tag", "é", "not", "(", ")", ",", "or", "0", "-90",
            "1e308", "5m", "km", "group", "sip:a@b",
        ];
        let mut rng = fastrand::Rng::with_seed(19);
        let texts = (0..200_000).map(|_| {
            (0..rng.usize(..9)).map(|_| rng.choice(words).unwrap()).collect::<Vec<_>>().join(" ")
        });
        let parsed = texts.filter_map(|text| Criteria::parse(&text).ok());
        assert!(
            parsed.inspect(|criteria| _ = criteria.expression.holds(&At(0.0, 0.0), 1.0)).count()
                > 100
        );
    }
}
