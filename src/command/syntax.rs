//! Reads a command's `syntax` line as the tree of arguments that `COMMAND DOCS` gives.
//!
//! `[a]` is optional, `<a | b>` is a choice, `a [a ...]` repeats, and a word without lower-case letters stands for
//! itself. Anything else is read as best it can be: the tree only feeds clients' hints.

const ELLIPSIS: &str = "...";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Argument {
    /// A fixed word that comes first.
    pub token: Option<&'static str>,
    pub shape: Shape,
    pub is_optional: bool,
    pub is_multiple: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Shape {
    /// Nothing follows the token.
    Token,
    Value(&'static str),
    OneOf(Vec<Argument>),
    Block(Vec<Argument>),
}

impl Argument {
    pub fn parse_all(syntax: &'static str) -> Vec<Argument> {
        let mut alternatives = read_alternatives(&mut symbols(syntax));
        if alternatives.len() == 1 {
            attach_tokens(alternatives.remove(0))
        } else {
            vec![one_of(alternatives)]
        }
    }

    /// In lower case.
    pub fn name(&self) -> String {
        let joined =
            |parts: &[Argument], joint| parts.iter().map(Argument::name).collect::<Vec<_>>().join(joint);
        match (&self.shape, self.token) {
            (Shape::Value(name), _) => name.to_lowercase(),
            (Shape::OneOf(parts), None) => joined(parts, "-or-"),
            (Shape::Block(parts), None) => joined(parts, "-"),
            (_, token) => token.unwrap_or_default().to_lowercase(),
        }
    }

    fn new(shape: Shape) -> Argument {
        Argument { token: None, shape, is_optional: false, is_multiple: false }
    }

    fn is_bare_token(&self) -> bool {
        self.shape == Shape::Token && !self.is_optional && !self.is_multiple
    }
}

/// Words, and each bracket and bar by itself.
fn symbols(syntax: &'static str) -> impl Iterator<Item = &'static str> {
    const MARKS: [char; 5] = ['[', ']', '<', '>', '|'];
    let pieces = syntax.split_whitespace().flat_map(|word| word.split_inclusive(MARKS));
    pieces
        .flat_map(|piece| <[_; 2]>::from(piece.split_at(piece.find(MARKS).unwrap_or(0))))
        .filter(|symbol| !symbol.is_empty())
}

/// Reads up to and including a closing bracket.
fn read_alternatives(symbols: &mut impl Iterator<Item = &'static str>) -> Vec<Vec<Argument>> {
    let (mut alternatives, mut sequence) = (Vec::new(), Vec::new());
    while let Some(symbol) = symbols.next() {
        match symbol {
            "]" | ">" => break,
            "|" => alternatives.push(std::mem::take(&mut sequence)),
            "<" => sequence.push(one_of(read_alternatives(symbols))),
            "[" => {
                let inner = read_alternatives(symbols);
                push_optional(&mut sequence, inner);
            }
            _ if symbol != ELLIPSIS && !symbol.contains(|letter: char| letter.is_lowercase()) => {
                sequence.push(Argument { token: Some(symbol), ..Argument::new(Shape::Token) });
            }
            name => sequence.push(Argument::new(Shape::Value(name))),
        }
    }
    alternatives.push(sequence);
    alternatives
}

fn push_optional(sequence: &mut Vec<Argument>, mut alternatives: Vec<Vec<Argument>>) {
    let last = alternatives.last_mut();
    let repeats = last.and_then(|last| last.pop_if(|last| last.shape == Shape::Value(ELLIPSIS))).is_some();
    // `a b [a b ...]` is one argument that must be there at least once.
    let is_required = repeats && matches!(&alternatives[..], [only] if sequence.ends_with(only));
    if is_required {
        sequence.truncate(sequence.len() - alternatives[0].len());
    }
    let mut argument = one_of(alternatives);
    // Only a value repeats after a token, so a token that repeats with it has to be inside a block.
    if repeats && argument.token.is_some() && argument.shape != Shape::Token {
        argument = Argument::new(Shape::Block(vec![argument]));
    }
    argument.is_optional |= !is_required;
    argument.is_multiple |= repeats;
    sequence.push(argument);
}

fn one_of(alternatives: Vec<Vec<Argument>>) -> Argument {
    let wrapped = |mut parts: Vec<Argument>, shape: fn(_) -> Shape| match parts.len() {
        1 => parts.remove(0),
        _ => Argument::new(shape(parts)),
    };
    let blocks = alternatives.into_iter().map(|sequence| wrapped(attach_tokens(sequence), Shape::Block));
    wrapped(blocks.collect(), Shape::OneOf)
}

/// Makes `COUNT count` one argument.
fn attach_tokens(sequence: Vec<Argument>) -> Vec<Argument> {
    let mut attached: Vec<Argument> = Vec::new();
    for mut argument in sequence {
        if argument.token.is_none()
            && !argument.is_optional
            && let Some(previous) = attached.pop_if(|previous| previous.is_bare_token())
        {
            argument.token = previous.token;
        }
        attached.push(argument);
    }
    attached
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Marks blocks with parentheses, and what is optional or repeats with `?` or `+`.
    fn outline(arguments: &[Argument], joint: &str) -> String {
        let outlines = arguments.iter().map(|argument| {
            let token = argument.token.map(|token| format!("{token}:")).unwrap_or_default();
            let body = match &argument.shape {
                Shape::Token => String::new(),
                Shape::Value(name) => name.to_string(),
                Shape::OneOf(parts) => format!("<{}>", outline(parts, "|")),
                Shape::Block(parts) => format!("({})", outline(parts, " ")),
            };
            let marks = "?".repeat(argument.is_optional.into()) + &"+".repeat(argument.is_multiple.into());
            token + &body + &marks
        });
        outlines.collect::<Vec<_>>().join(joint)
    }

    #[test]
    fn syntax_lines_become_trees() {
        for (syntax, expected) in [
            ("", ""),
            ("key [key ...]", "key+"),
            ("key [member ...]", "key member?+"),
            ("key field value [field value ...]", "key (field value)+"),
            ("key [NX | XX] [GET] [EX seconds | KEEPTTL]", "key <NX:|XX:>? GET:? <EX:seconds|KEEPTTL:>?"),
            ("STREAMS key [key ...] id [id ...]", "STREAMS:key+ id+"),
            ("[GET pattern [GET pattern ...]]", "(GET:pattern)?+"),
            ("[LIMIT offset count]", "(LIMIT:offset count)?"),
            ("[AGGREGATE <SUM | MIN>] <* | id>", "AGGREGATE:<SUM:|MIN:>? <*:|id>"),
            ("ON | OFF", "<ON:|OFF:>"),
        ] {
            assert_eq!(outline(&Argument::parse_all(syntax), " "), expected, "{syntax}");
        }
    }
}
