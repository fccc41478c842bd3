//! `AUTH` and `ACL`.

use ring::rand::{SecureRandom, SystemRandom};

use super::connection::ALWAYS;
use crate::acl::{self, DEFAULT_USER, RuleError, Selector};
use crate::base::durable;
use crate::command::{Args, Call, Categories, Command, Error, Flags, Group, Handler, Result};
use crate::engine::connection::session::Session;
use crate::engine::context::Shard;
use crate::engine::features::{security, waiting};
use crate::flags;
use crate::resp::Reply;
use crate::runtime::clock;

const ACL: Command = Command {
    group: Group::Server,
    since: "6.0.0",
    arity: 2,
    flags: flags!(Flags: ADMIN | NOSCRIPT | LOADING | STALE),
    ..Command::DEFAULT
};

const FOR_ANYONE: Command = Command { flags: ACL.flags.difference(Flags::ADMIN), ..ACL };

const ON_EVERY_NODE: Command =
    Command { tips: &["request_policy:all_nodes", "response_policy:all_succeeded"], ..ACL };

pub const COMMANDS: &[Command] = &[
    Command {
        name: "auth",
        syntax: "[username] password",
        summary: "Makes the connection a user's.",
        group: Group::Connection,
        flags: ALWAYS,
        categories: Categories::CONNECTION,
        run: Handler::Session(auth),
        ..Command::DEFAULT
    },
    Command {
        name: "acl",
        summary: "Manages users and their rights.",
        arity: -2,
        flags: Flags::empty(),
        subcommands: SUBCOMMANDS,
        ..ACL
    },
];

const SUBCOMMANDS: &[Command] = &[
    Command {
        name: "cat",
        syntax: "[category]",
        summary: "Lists the categories, or the commands in one.",
        arity: -2,
        run: Handler::Shard(cat),
        ..FOR_ANYONE
    },
    Command {
        name: "deluser",
        syntax: "username [username ...]",
        summary: "Deletes users and closes their connections.",
        arity: -3,
        run: Handler::Session(deluser),
        ..ON_EVERY_NODE
    },
    Command {
        name: "dryrun",
        syntax: "username command [arg ...]",
        summary: "Says whether a user could run a command, without running it.",
        since: "7.0.0",
        arity: -4,
        run: Handler::Shard(dryrun),
        ..ACL
    },
    Command {
        name: "genpass",
        syntax: "[bits]",
        summary: "Makes a random password, of 256 bits unless told otherwise.",
        arity: -2,
        run: Handler::Data(genpass),
        ..FOR_ANYONE
    },
    Command {
        name: "getuser",
        syntax: "username",
        summary: "Describes a user.",
        arity: 3,
        run: Handler::Shard(getuser),
        ..ACL
    },
    Command {
        name: "list",
        summary: "Gives each user's rules, as in an ACL file.",
        run: Handler::Shard(list),
        ..ACL
    },
    Command {
        name: "load",
        summary: "Replaces all users with those of the ACL file, unless it has a mistake.",
        run: Handler::Session(load),
        ..ACL
    },
    Command {
        name: "log",
        syntax: "[count | RESET]",
        summary: "Gives the latest refusals, or forgets them.",
        arity: -2,
        run: Handler::Shard(log),
        ..ACL
    },
    Command {
        name: "save",
        summary: "Writes the users to the ACL file.",
        run: Handler::Session(save),
        ..ON_EVERY_NODE
    },
    Command {
        name: "setuser",
        syntax: "username [rule ...]",
        summary: "Creates a user, or changes one by these rules.",
        arity: -3,
        run: Handler::Shard(setuser),
        ..ON_EVERY_NODE
    },
    Command { name: "users", summary: "Lists the users' names.", run: Handler::Shard(users), ..ACL },
    Command {
        name: "whoami",
        summary: "Names the connection's user.",
        run: Handler::Shard(whoami),
        ..FOR_ANYONE
    },
];

fn auth(call: &mut Call, shard: &mut Shard, session: &mut Session) -> Result {
    match call.args.rest(1) {
        [_] if shard.view.users.default_user().accepts_any_password() => {
            return Err(Error::plain(
                "AUTH <password> called without any password configured for the default user. \
                 Are you sure your configuration is correct?",
            ));
        }
        [password] => security::authenticate(shard, session, DEFAULT_USER, password)?,
        [name, password] => security::authenticate(shard, session, name, password)?,
        _ => return Err(Error::Syntax),
    }
    call.reply.ok();
    Ok(())
}

/// The one argument that a subcommand may have.
fn optional_argument<'a>(args: Args<'a>) -> Result<Option<&'a [u8]>> {
    if args.count() > 3 {
        let before = "ERR unknown subcommand or wrong number of arguments for '";
        return Err(Error::quoting(before, args.get(1), "'. Try ACL HELP."));
    }
    Ok(args.optional(2))
}

fn cat(call: &mut Call, shard: &mut Shard) -> Result {
    let names: Vec<String> = match optional_argument(call.args)? {
        None => acl::category_names().collect(),
        Some(name) => {
            let unknown = || Error::quoting("ERR Unknown category '", &name[..name.len().min(128)], "'");
            let category = acl::category_named(name).ok_or_else(unknown)?;
            let commands = shard.node.commands.all().filter(|command| command.categories.contains(category));
            commands.map(|command| command.full_name.clone()).collect()
        }
    };
    call.reply.bulks(names);
    Ok(())
}

fn deluser(call: &mut Call, shard: &mut Shard, session: &mut Session) -> Result {
    let names = call.args.rest(2);
    if names.contains(&DEFAULT_USER) {
        return Err(Error::plain("The 'default' user cannot be removed"));
    }
    security::update_users(shard.node, |users, _| {
        call.reply.integer(names.iter().filter(|name| users.remove(name)).count());
        session.is_quitting |= users.by_id(session.caller.user).is_none();
    });
    Ok(())
}

fn dryrun(call: &mut Call, shard: &mut Shard) -> Result {
    let (name, args) = (call.args.get(2), Args(call.args.rest(3)));
    let user = shard.view.users.get(name).ok_or_else(|| Error::quoting("ERR User '", name, "' not found"))?;
    let command = shard.node.commands.resolve(args);
    let command = command.map_err(|_| Error::quoting("ERR Command '", args.get(0), "' not found"))?;
    if !command.accepts(args) {
        return Err(Error::Coded(Error::Arity.text(&command.full_name).into_owned().into()));
    }
    match user.check_in(security::selection(shard, call.caller.db), command, args) {
        Ok(()) => call.reply.ok(),
        Err(violation) => call.reply.bulk(violation.explain(user, command, args)),
    }
    Ok(())
}

fn genpass(call: &mut Call) -> Result {
    let bits = if optional_argument(call.args)?.is_some() { call.args.integer(2)? } else { 256 };
    if !(1..=4096).contains(&bits) {
        return Err(Error::plain(
            "ACL GENPASS argument must be the number of bits for the output password, a positive number up to 4096",
        ));
    }
    let mut random = vec![0; (bits as usize).div_ceil(8)];
    SystemRandom::new()
        .fill(&mut random)
        .map_err(|_| Error::plain("the system has no source of randomness"))?;
    call.reply.bulk(&acl::hex(&random)[..(bits as usize).div_ceil(4)]);
    Ok(())
}

fn getuser(call: &mut Call, shard: &mut Shard) -> Result {
    let reply = &mut *call.reply;
    let Some(user) = shard.view.users.get(call.args.get(2)) else {
        reply.null();
        return Ok(());
    };
    // Redis has no such field, so a user that Redis could have is shown as it would be there.
    let has_databases = user.limits_databases();
    reply.map(6 + usize::from(has_databases));
    reply.bulk("flags");
    reply.set(user.flags().len());
    user.flags().iter().for_each(|flag| reply.bulk(flag));
    reply.bulk("passwords");
    reply.bulks(user.password_hashes());
    write_selector(user.root(), has_databases, reply);
    reply.bulk("selectors");
    reply.array(user.selectors().len());
    for selector in user.selectors() {
        reply.map(3 + usize::from(has_databases));
        write_selector(selector, has_databases, reply);
    }
    Ok(())
}

fn write_selector(selector: &Selector, has_databases: bool, reply: &mut Reply) {
    let usual = [
        ("commands", selector.command_rules()),
        ("keys", selector.key_rules()),
        ("channels", selector.channel_rules()),
    ];
    for (name, rules) in
        usual.into_iter().chain(has_databases.then(|| ("databases", selector.database_rules())))
    {
        reply.bulk(name);
        reply.bulk(rules.join(&b' '));
    }
}

fn list(call: &mut Call, shard: &mut Shard) -> Result {
    call.reply.bulks(shard.view.users.iter().map(|user| user.definition().join(&b' ')));
    Ok(())
}

fn acl_file(shard: &Shard) -> Result<std::path::PathBuf> {
    let advice = "This Redis instance is not configured to use an ACL file. Set aclfile, or keep the users in the \
        configuration file with CONFIG REWRITE.";
    shard.view.config.aclfile.clone().ok_or(Error::plain(advice))
}

fn load(call: &mut Call, shard: &mut Shard, session: &mut Session) -> Result {
    acl_file(shard)?;
    let loaded = security::load_users(&shard.view.config, &shard.node.commands);
    let loaded = loaded.map_err(|mistakes| {
        let reasons: String = mistakes.iter().map(|mistake| format!("{mistake}. ")).collect();
        Error::plain(reasons + "No user was changed.")
    })?;
    security::update_users(shard.node, |users, _| {
        loaded.replace(users);
        session.is_quitting |= users.by_id(session.caller.user).is_none();
    });
    call.reply.ok();
    Ok(())
}

fn save(call: &mut Call, shard: &mut Shard, session: &mut Session) -> Result {
    let (node, path) = (shard.node, acl_file(shard)?);
    waiting::answer_in_background(shard, call, session, move |reply| {
        let _one_at_a_time = node.published.file_lock.lock();
        durable::replace_file(&path, &node.published.users.get().to_file())
            .map_err(|error| Error::plain(format!("There was an error trying to save the ACLs: {error}")))?;
        reply.ok();
        Ok(())
    })
}

fn log(call: &mut Call, shard: &mut Shard) -> Result {
    let mut log = shard.node.diagnostics.acl_log.lock();
    let count = match optional_argument(call.args)? {
        Some(_) if call.args.is(2, "reset") => {
            log.entries.clear();
            call.reply.ok();
            return Ok(());
        }
        Some(_) => call.args.integer(2)?.max(0) as usize,
        None => 10,
    };
    let (reply, now) = (&mut *call.reply, clock::unix_ms());
    reply.array(count.min(log.entries.len()));
    for entry in log.entries.iter().take(count) {
        let refusal = &entry.refusal;
        reply.map(10);
        reply.bulk("count");
        reply.integer(entry.count);
        for word in ["reason", log.reason_of(entry), "context", refusal.context.name(), "object"] {
            reply.bulk(word);
        }
        reply.bulk(&refusal.object);
        reply.bulk("username");
        reply.bulk(&refusal.user);
        reply.bulk("age-seconds");
        reply.double((now - entry.updated_ms) as f64 / 1000.0);
        reply.bulk("client-info");
        reply.bulk(&entry.client);
        reply.bulk("entry-id");
        reply.integer(entry.id);
        reply.bulk("timestamp-created");
        reply.integer(entry.created_ms);
        reply.bulk("timestamp-last-updated");
        reply.integer(entry.updated_ms);
    }
    Ok(())
}

fn setuser(call: &mut Call, shard: &mut Shard) -> Result {
    let set = security::update_users(shard.node, |users, rulebook| {
        users.set(call.args.get(2), call.args.rest(3), rulebook)
    });
    set.map_err(|bad| match bad.error {
        RuleError::BadUserName => Error::plain(bad.reason()),
        RuleError::UnmatchedParenthesis => {
            Error::quoting(&format!("ERR {} starting at '", bad.error), &bad.rule, "'.")
        }
        _ => {
            Error::quoting("ERR Error in ACL SETUSER modifier '", &bad.rule, &format!("': {}", bad.reason()))
        }
    })?;
    call.reply.ok();
    Ok(())
}

fn users(call: &mut Call, shard: &mut Shard) -> Result {
    call.reply.bulks(shard.view.users.iter().map(|user| user.name()));
    Ok(())
}

fn whoami(call: &mut Call, shard: &mut Shard) -> Result {
    call.reply.bulk(shard.view.users.name_of(call.caller.user));
    Ok(())
}
