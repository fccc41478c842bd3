//! Commands as `COMMAND DOCS` describes them.

use crate::command::{Argument, Group, Registered, Shape};
use crate::resp::Reply;

pub fn write_all<'a>(reply: &mut Reply, commands: impl ExactSizeIterator<Item = &'a Registered>) {
    reply.map(commands.len());
    for command in commands {
        reply.bulk(&command.full_name);
        write_command(reply, command);
    }
}

fn write_command(reply: &mut Reply, command: &Registered) {
    let arguments = Argument::parse_all(command.syntax);
    reply.map(3 + usize::from(!arguments.is_empty()) + usize::from(!command.children.is_empty()));
    text(reply, "summary", command.summary);
    text(reply, "since", command.since);
    match command.group {
        Group::SortedSet => text(reply, "group", "sorted-set"),
        group => text(reply, "group", &format!("{group:?}").to_lowercase()),
    }
    if !arguments.is_empty() {
        write_arguments(reply, &arguments, &mut key_spec_indexes(command));
    }
    if !command.children.is_empty() {
        reply.bulk("subcommands");
        write_all(reply, command.children.iter());
    }
}

/// Key specifications are declared in the order of their arguments; the last also covers any further ones.
fn key_spec_indexes(command: &Registered) -> impl Iterator<Item = usize> {
    let last = command.keys.len().checked_sub(1);
    (0..).map_while(move |index| Some(last?.min(index)))
}

fn write_arguments(reply: &mut Reply, arguments: &[Argument], key_specs: &mut impl Iterator<Item = usize>) {
    reply.bulk("arguments");
    reply.array(arguments.len());
    arguments.iter().for_each(|argument| write_argument(reply, argument, key_specs));
}

fn write_argument(reply: &mut Reply, argument: &Argument, key_specs: &mut impl Iterator<Item = usize>) {
    let name = argument.name();
    let key_spec =
        matches!(argument.shape, Shape::Value(name) if names_a_key(name)).then(|| key_specs.next()).flatten();
    let flags = [("optional", argument.is_optional), ("multiple", argument.is_multiple)];
    let flags: Vec<_> = flags.into_iter().filter_map(|(flag, is_set)| is_set.then_some(flag)).collect();
    let extras = [key_spec.is_some(), argument.token.is_some(), !flags.is_empty()];
    reply.map(3 + extras.into_iter().filter(|&is_there| is_there).count());
    text(reply, "name", &name);
    let kind = match argument.shape {
        Shape::Token => "pure-token",
        Shape::Value(_) if key_spec.is_some() => "key",
        Shape::Value(_) => "string",
        Shape::OneOf(_) => "oneof",
        Shape::Block(_) => "block",
    };
    text(reply, "type", kind);
    if let Some(index) = key_spec {
        reply.bulk("key_spec_index");
        reply.integer(index);
    }
    if let Some(token) = argument.token {
        text(reply, "token", token);
    }
    if !flags.is_empty() {
        reply.bulk("flags");
        reply.set(flags.len());
        flags.iter().for_each(|flag| reply.simple(flag));
    }
    match &argument.shape {
        Shape::OneOf(parts) | Shape::Block(parts) => write_arguments(reply, parts, key_specs),
        Shape::Token | Shape::Value(_) => text(reply, "display_text", &name),
    }
}

fn names_a_key(name: &str) -> bool {
    name.trim_end_matches(char::is_numeric).ends_with("key")
        || ["source", "destination", "src", "dst"].contains(&name)
}

fn text(reply: &mut Reply, name: &str, value: &str) {
    reply.bulk(name);
    reply.bulk(value);
}
