//! Compiles a SQL condition.
//!
//! sqlparser splits the text into tokens. Its expression parser is not used: it takes fields such as `user` or
//! `interval` for syntax, and builds a long chain of operators into a tree too deep to drop.

use serde_json::value::RawValue;
use sqlparser::dialect::Dialect;
use sqlparser::tokenizer::{Token, TokenWithSpan, Tokenizer};
use tiergrid_api::json::excerpt;
use tiergrid_api::limits::{CONDITION_BYTES_MAX, NESTING_MAX};
use tiergrid_api::{ErrorCode, Problem};

use super::{Comparison, Operand, Pattern, Predicate, VALUES_BYTES_MAX, invalid_query};
use crate::json::{FieldPath, Fields, Literal, scan};

#[derive(Debug)]
struct Conditions;

impl Dialect for Conditions {
    fn is_identifier_start(&self, character: char) -> bool {
        character.is_alphabetic() || character == '_'
    }

    fn is_identifier_part(&self, character: char) -> bool {
        character.is_alphanumeric() || character == '_'
    }
}

pub fn compile(condition: &str, params: &[Box<RawValue>], fields: &mut Fields) -> Result<Predicate, Problem> {
    if condition.len() > CONDITION_BYTES_MAX {
        let detail = format!(
            "the condition is too large: it has {} bytes, and the limit is {CONDITION_BYTES_MAX}; pass long values in `params`",
            condition.len()
        );
        return Err(Problem::new(ErrorCode::TooLarge, detail));
    }
    let mut tokens = Tokenizer::new(&Conditions, condition).tokenize_with_location().map_err(|error| {
        let line = error.location.line;
        let column = error.location.column;
        invalid_query(format!(
            "in the condition at line {line}, column {column}: {}",
            excerpt(&error.message)
        ))
    })?;
    tokens.retain(|token| !matches!(token.token, Token::Whitespace(_)));
    let wanted =
        tokens.iter().filter(|token| matches!(&token.token, Token::Placeholder(mark) if mark == "?")).count();
    let mut parser = Parser { tokens: &tokens, at: 0, params: params.iter(), fields, depth: 0 };
    let miscounted = || {
        invalid_query(format!(
            "the condition has {wanted} `?` and `params` has {} values: give one for each",
            params.len()
        ))
    };
    if wanted > params.len() {
        return Err(miscounted());
    }
    let predicate = parser.disjunction()?;
    if parser.at < tokens.len() {
        return Err(parser.expected("`AND`, `OR` or the end"));
    }
    if wanted < params.len() { Err(miscounted()) } else { Ok(predicate) }
}

struct Parser<'a> {
    tokens: &'a [TokenWithSpan],
    at: usize,
    params: std::slice::Iter<'a, Box<RawValue>>,
    fields: &'a mut Fields,
    depth: usize,
}

fn is_keyword(token: &Token, keyword: &str) -> bool {
    matches!(token, Token::Word(word) if word.quote_style.is_none() && word.value.eq_ignore_ascii_case(keyword))
}

fn negated_if(negate: bool, predicate: Predicate) -> Predicate {
    if negate { Predicate::Not(Box::new(predicate)) } else { predicate }
}

/// Puts a field on the left, where the planner looks for it.
fn compare(left: Operand, comparison: Comparison, right: Operand) -> Predicate {
    match left {
        Operand::Literal(_) => Predicate::Compare(right, comparison.swapped(), left),
        Operand::Field(_) => Predicate::Compare(left, comparison, right),
    }
}

fn one_of(operand: Operand, items: Vec<Operand>) -> Result<Predicate, Problem> {
    let operand_bytes = operand.size();
    let mut list = Vec::new();
    let mut others = Vec::new();
    for item in items {
        match item {
            Operand::Literal(literal) if !matches!(literal, Literal::Composite(_)) => list.push(literal),
            // Each of these takes a copy of the operand.
            _ if others.len() * operand_bytes > VALUES_BYTES_MAX => {
                return Err(invalid_query(
                    "a long value is compared with too many fields, arrays or objects: list fewer",
                ));
            }
            other => others.push(compare(operand.clone(), Comparison::Equal, other)),
        }
    }
    list.sort_by(|a, b| a.value().order(&b.value()));
    others.push(Predicate::In(operand, list));
    Ok(if others.len() == 1 { others.remove(0) } else { Predicate::Any(others) })
}

impl<'a> Parser<'a> {
    fn peek(&self, ahead: usize) -> &'a Token {
        self.tokens.get(self.at + ahead).map_or(&Token::EOF, |token| &token.token)
    }

    fn eat(&mut self, token: &Token) -> bool {
        let found = self.peek(0) == token;
        self.at += usize::from(found);
        found
    }

    fn eat_keyword(&mut self, keyword: &str) -> bool {
        let found = is_keyword(self.peek(0), keyword);
        self.at += usize::from(found);
        found
    }

    fn require(&mut self, token: &Token) -> Result<(), Problem> {
        if self.eat(token) { Ok(()) } else { Err(self.expected(&format!("`{token}`"))) }
    }

    fn problem(&self, cause: &str) -> Problem {
        let place = self
            .tokens
            .get(self.at)
            .map(|token| token.span.start)
            .or(self.tokens.last().map(|token| token.span.end));
        let (line, column) = place.map_or((1, 1), |place| (place.line, place.column));
        invalid_query(format!("in the condition at line {line}, column {column}: {cause}"))
    }

    fn expected(&self, what: &str) -> Problem {
        match self.peek(0) {
            Token::EOF => self.problem(&format!("expected {what}, but it ends")),
            found => self.problem(&format!("expected {what}, but found `{}`", excerpt(&found.to_string()))),
        }
    }

    fn disjunction(&mut self) -> Result<Predicate, Problem> {
        let mut predicates = Vec::new();
        while predicates.is_empty() || self.eat_keyword("OR") {
            match self.conjunction()? {
                Predicate::Any(inner) => predicates.extend(inner),
                predicate => predicates.push(predicate),
            }
        }
        Ok(if predicates.len() == 1 { predicates.remove(0) } else { Predicate::Any(predicates) })
    }

    fn conjunction(&mut self) -> Result<Predicate, Problem> {
        let mut predicates = Vec::new();
        while predicates.is_empty() || self.eat_keyword("AND") {
            let mut negate = false;
            while self.eat_keyword("NOT") {
                negate = !negate;
            }
            match negated_if(negate, self.term()?) {
                Predicate::All(inner) => predicates.extend(inner),
                predicate => predicates.push(predicate),
            }
        }
        Ok(if predicates.len() == 1 { predicates.remove(0) } else { Predicate::All(predicates) })
    }

    fn term(&mut self) -> Result<Predicate, Problem> {
        if !self.eat(&Token::LParen) {
            return self.predicate();
        }
        self.depth += 1;
        if self.depth > NESTING_MAX {
            return Err(self.problem(&format!("parentheses nest deeper than {NESTING_MAX} levels")));
        }
        let predicate = self.disjunction()?;
        self.depth -= 1;
        self.require(&Token::RParen).map(|()| predicate)
    }

    fn predicate(&mut self) -> Result<Predicate, Problem> {
        let left = self.operand()?;
        if let Some(comparison) = self.comparison() {
            return self.compared(left, comparison);
        }
        if self.eat_keyword("IS") {
            let negate = self.eat_keyword("NOT");
            return if self.eat_keyword("NULL") {
                Ok(negated_if(negate, Predicate::IsNull(left)))
            } else {
                Err(self.expected("`NULL`"))
            };
        }
        let negate = self.eat_keyword("NOT");
        let ends = matches!(self.peek(0), Token::EOF | Token::RParen)
            || ["AND", "OR"].iter().any(|word| is_keyword(self.peek(0), word));
        let predicate = if self.eat_keyword("IN") {
            one_of(left, self.list()?)?
        } else if self.eat_keyword("BETWEEN") {
            let low = compare(left.clone(), Comparison::GreaterOrEqual, self.operand()?);
            if !self.eat_keyword("AND") {
                return Err(self.expected("`AND`"));
            }
            Predicate::All(vec![low, compare(left, Comparison::LessOrEqual, self.operand()?)])
        } else if self.eat_keyword("LIKE") {
            self.like(left)?
        } else if ends
            && !negate
            && matches!(left, Operand::Field(_) | Operand::Literal(Literal::Boolean(_) | Literal::Null))
        {
            compare(left, Comparison::Equal, Operand::Literal(Literal::Boolean(true)))
        } else {
            return Err(self.expected(
                "a comparison, `IN`, `BETWEEN`, `LIKE` or `IS` (a condition has no arithmetic or functions)",
            ));
        };
        Ok(negated_if(negate, predicate))
    }

    fn comparison(&mut self) -> Option<Comparison> {
        let comparison = match self.peek(0) {
            Token::Eq | Token::DoubleEq => Comparison::Equal,
            Token::Neq => Comparison::NotEqual,
            Token::Lt => Comparison::Less,
            Token::LtEq => Comparison::LessOrEqual,
            Token::Gt => Comparison::Greater,
            Token::GtEq => Comparison::GreaterOrEqual,
            _ => return None,
        };
        self.at += 1;
        Some(comparison)
    }

    fn compared(&mut self, left: Operand, comparison: Comparison) -> Result<Predicate, Problem> {
        if !is_keyword(self.peek(0), "ANY") || *self.peek(1) != Token::LParen {
            return Ok(compare(left, comparison, self.operand()?));
        }
        self.at += 2;
        let array = self.operand()?;
        self.require(&Token::RParen)?;
        Ok(match &array {
            Operand::Literal(Literal::Composite(json))
                if json.starts_with(b"[") && comparison == Comparison::Equal =>
            {
                one_of(left, scan::elements(json).map(Literal::of).map(Operand::Literal).collect())?
            }
            _ => Predicate::AnyElement(array, comparison.swapped(), left),
        })
    }

    fn list(&mut self) -> Result<Vec<Operand>, Problem> {
        self.require(&Token::LParen)?;
        let mut items = vec![self.operand()?];
        while self.eat(&Token::Comma) {
            items.push(self.operand()?);
        }
        self.require(&Token::RParen).map(|()| items)
    }

    fn like(&mut self, left: Operand) -> Result<Predicate, Problem> {
        let start = self.at;
        let pattern = self.operand()?;
        let mut escape = None;
        if self.eat_keyword("ESCAPE") {
            escape =
                if let Token::SingleQuotedString(text) = self.peek(0) { text.parse().ok() } else { None };
            if escape.is_none() {
                return Err(self.expected("one character in single quotes"));
            }
            self.at += 1;
        }
        let pattern = match pattern {
            Operand::Literal(Literal::Text(pattern)) => Pattern::new(&pattern, escape),
            Operand::Literal(Literal::Null) => {
                return Ok(Predicate::Compare(left, Comparison::Equal, pattern));
            }
            _ => Err("the pattern of `LIKE` must be a string in single quotes, or a `?` for one".to_owned()),
        };
        pattern.map(|pattern| Predicate::Like(left, pattern)).map_err(|cause| {
            self.at = start;
            self.problem(&cause)
        })
    }

    fn operand(&mut self) -> Result<Operand, Problem> {
        let negative = self.eat(&Token::Minus);
        let signed = negative || self.eat(&Token::Plus);
        let token = self.peek(0);
        let literal = match token {
            Token::Number(digits, false) if digits.parse::<f64>().is_ok() => {
                Literal::of(format!("{}{digits}", if negative { "-" } else { "" }).as_bytes())
            }
            _ if signed => return Err(self.expected("a number")),
            Token::SingleQuotedString(text) => Literal::Text(text.clone().into_bytes()),
            Token::Placeholder(mark) if mark == "?" => {
                Literal::of(self.params.next().expect("they were counted").get().as_bytes())
            }
            _ if is_keyword(token, "NULL") => Literal::Null,
            _ if is_keyword(token, "TRUE") => Literal::Boolean(true),
            _ if is_keyword(token, "FALSE") => Literal::Boolean(false),
            Token::Word(_) if !["AND", "OR", "NOT"].iter().any(|word| is_keyword(token, word)) => {
                return self.field();
            }
            _ => return Err(self.expected("a field, a value or `?`")),
        };
        self.at += 1;
        Ok(Operand::Literal(literal))
    }

    fn field(&mut self) -> Result<Operand, Problem> {
        let mut names = Vec::new();
        while names.is_empty() || self.eat(&Token::Period) {
            let Token::Word(word) = self.peek(0) else { return Err(self.expected("a field's name")) };
            if names.len() == NESTING_MAX {
                return Err(self.problem(&format!("a path has more than {NESTING_MAX} names")));
            }
            names.push(word.value.clone());
            self.at += 1;
        }
        self.fields.add(FieldPath(names)).map(Operand::Field)
    }
}
