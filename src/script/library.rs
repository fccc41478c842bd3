//! Function libraries: their metadata, the functions they register, and the set that a node holds.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use smallvec::SmallVec;

use super::ScriptFlags;
use super::api::{Run, WithoutServer};
use super::sandbox::Sandbox;
use super::source::{Profile, body, names_whole_keyspace_command, split_shebang};
use super::stack::{Anchor, Index, Kind, Raise, Stack};
use crate::base::words;
use crate::command::{Error, Result};

const NAME_RULE: &str =
    "names can only contain letters, numbers, or underscores(_) and must be at least one character long";

#[derive(Debug)]
pub struct Function {
    pub name: Box<[u8]>,
    pub description: Option<Box<[u8]>>,
    pub flags: ScriptFlags,
}

#[derive(Debug)]
pub struct Library {
    pub name: Box<[u8]>,
    /// All of its text, as it is saved and replicated.
    pub code: Box<[u8]>,
    pub functions: Vec<Function>,
    is_wide: bool,
}

impl Library {
    /// Runs the code's top level in an interpreter of its own, to learn what it registers.
    pub fn compile(code: &[u8]) -> Result<Library> {
        let name = library_name(code)?;
        let functions: Vec<_> = load(&mut Sandbox::new(), code)?.into_iter().map(|loaded| loaded.0).collect();
        if functions.is_empty() {
            return Err(Error::plain("No functions registered"));
        }
        if !functions.iter().all(|function| is_valid_name(&function.name)) {
            return Err(Error::plain(format!("Function {NAME_RULE}")));
        }
        Ok(Library { name, code: code.into(), functions, is_wide: names_whole_keyspace_command(code) })
    }
}

/// Libraries whose functions all have different names, whatever their case.
#[derive(Clone, Debug, Default)]
pub struct Libraries {
    by_name: BTreeMap<Box<[u8]>, Arc<Library>>,
    /// By name in lower case: the library, and the function's place in it.
    functions: HashMap<Box<[u8]>, (Arc<Library>, usize)>,
}

impl Libraries {
    pub fn compile(codes: impl IntoIterator<Item: AsRef<[u8]>>) -> Result<Libraries> {
        let mut libraries = Libraries::default();
        codes.into_iter().try_for_each(|code| libraries.add(Library::compile(code.as_ref())?, false))?;
        Ok(libraries)
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Arc<Library>> {
        self.by_name.values()
    }

    pub fn function_count(&self) -> usize {
        self.functions.len()
    }

    pub fn find(&self, function: &[u8]) -> Option<(&Arc<Library>, usize)> {
        let name: SmallVec<[u8; 64]> = function.iter().map(u8::to_ascii_lowercase).collect();
        self.functions.get(&name[..]).map(|(library, index)| (library, *index))
    }

    pub fn profile(&self, function: &[u8]) -> Option<Profile> {
        let (library, index) = self.find(function)?;
        Some(Profile::new(Some(library.functions[index].flags), library.is_wide))
    }

    /// Changes nothing if it fails.
    pub fn add(&mut self, library: impl Into<Arc<Library>>, replace: bool) -> Result {
        let library = library.into();
        if !replace && self.by_name.contains_key(&library.name) {
            return Err(Error::quoting("ERR Library '", &library.name, "' already exists"));
        }
        let is_taken = |name| self.find(name).is_some_and(|(owner, _)| owner.name != library.name);
        if let Some(function) = library.functions.iter().find(|function| is_taken(&function.name)) {
            return Err(Error::quoting("ERR Function ", &function.name, " already exists"));
        }
        self.remove(&library.name);
        for (index, function) in library.functions.iter().enumerate() {
            self.functions.insert(function.name.to_ascii_lowercase().into(), (library.clone(), index));
        }
        self.by_name.insert(library.name.clone(), library);
        Ok(())
    }

    /// Says whether it was there.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        let Some(library) = self.by_name.remove(name) else { return false };
        for function in &library.functions {
            self.functions.remove(&function.name.to_ascii_lowercase()[..]);
        }
        true
    }

    pub(super) fn holds(&self, library: &Arc<Library>) -> bool {
        self.by_name.get(&library.name).is_some_and(|held| Arc::ptr_eq(held, library))
    }
}

fn library_name(code: &[u8]) -> Result<Box<[u8]>> {
    if !code.starts_with(b"#!") {
        return Err(Error::plain("Missing library metadata"));
    }
    let words = split_shebang(code).and_then(|(line, _)| words::split(line).ok());
    let words = words.ok_or(Error::plain("Invalid library metadata"))?;
    let mut name = None;
    for word in &words[1..] {
        let Some((_, value)) = word.split_at_checked(5).filter(|(key, _)| key.eq_ignore_ascii_case(b"name="))
        else {
            return Err(Error::quoting("ERR Invalid metadata value given: ", word, ""));
        };
        if name.replace(value).is_some() {
            return Err(Error::plain("Invalid metadata value, name argument was given multiple times"));
        }
    }
    let name = name.ok_or(Error::plain("Library name was not given"))?;
    if !is_valid_name(name) {
        return Err(Error::plain(format!("Library {NAME_RULE}")));
    }
    match &words[0][2..] {
        engine if engine.eq_ignore_ascii_case(b"lua") => Ok(name.into()),
        engine => Err(Error::quoting("ERR Engine '", engine, "' not found")),
    }
}

fn is_valid_name(name: &[u8]) -> bool {
    !name.is_empty() && name.iter().all(|&byte| byte.is_ascii_alphanumeric() || byte == b'_')
}

/// Runs a library's top level, and gives what it registered.
pub(super) fn load(sandbox: &mut Sandbox, code: &[u8]) -> Result<Vec<(Function, Anchor)>> {
    let stack = sandbox.prepare();
    if !stack.push_compiled(body(code), c"@user_function") {
        return Err(Error::quoting("ERR Error compiling function: ", stack.text(2).unwrap_or_default(), ""));
    }
    let mut host = WithoutServer::default();
    let mut run =
        Run { registered: Some(Vec::new()), stop_message: "FUNCTION LOAD timeout", ..Run::new(&mut host) };
    sandbox.set_loading(true);
    let result = sandbox.call(&mut run);
    sandbox.set_loading(false);
    result.map_err(|text| Error::quoting("ERR Error registering functions: ", &text, ""))?;
    Ok(run.registered.unwrap_or_default())
}

/// `redis.register_function(name, callback)`, or with a table of named arguments.
pub(super) fn register_function(stack: &mut Stack, run: &mut Run) -> std::result::Result<usize, Raise> {
    let Some(registered) = &mut run.registered else {
        return Err(Raise::reply("server.register_function can only be called on FUNCTION LOAD command"));
    };
    let function = match (stack.top(), stack.text(1)) {
        (1, _) => named_arguments(stack)?,
        (2, None) => return Err(Raise::reply("first argument to server.register_function must be a string")),
        (2, Some(name)) if stack.kind(2) == Kind::Function => {
            Function { name: name.into(), description: None, flags: ScriptFlags::empty() }
        }
        (2, _) => return Err(Raise::reply("second argument to server.register_function must be a function")),
        _ => return Err(Raise::reply("wrong number of arguments to server.register_function")),
    };
    if registered.iter().any(|(earlier, _)| earlier.name.eq_ignore_ascii_case(&function.name)) {
        return Err(Raise::reply("Function already exists in the library"));
    }
    registered.push((function, stack.anchor()));
    Ok(0)
}

/// Leaves the callback on top of the stack.
fn named_arguments(stack: &mut Stack) -> std::result::Result<Function, Raise> {
    if stack.kind(1) != Kind::Table {
        return Err(Raise::reply(
            "calling server.register_function with a single argument is only applicable to Lua table \
             (representing named arguments).",
        ));
    }
    let misused = |name, kind| {
        Raise::reply(&format!("{name} argument given to server.register_function must be {kind}"))
    };
    let (mut name, mut description, mut flags) = (None, None, ScriptFlags::empty());
    stack.push_nil();
    let callback = stack.top();
    stack.for_each_pair(1, |stack, key, value| {
        let text = |name| stack.text(value).map(Box::from).ok_or_else(|| misused(name, "a string"));
        match stack.text(key).map(<[u8]>::to_ascii_lowercase).as_deref() {
            Some(b"function_name") => name = Some(text("function_name")?),
            Some(b"description") => description = Some(text("description")?),
            Some(b"flags") => flags = read_flags(stack, value)?,
            Some(b"callback") if stack.kind(value) == Kind::Function => {
                stack.push_copy(value);
                stack.replace(callback);
            }
            Some(b"callback") => return Err(misused("callback", "a function")),
            Some(_) => return Err(Raise::reply("unknown argument given to server.register_function")),
            None => {
                return Err(Raise::reply(
                    "named argument key given to server.register_function is not a string",
                ));
            }
        }
        Ok(())
    })?;
    let name =
        name.ok_or_else(|| Raise::reply("server.register_function must get a function name argument"))?;
    if !stack.is_given(callback) {
        return Err(Raise::reply("server.register_function must get a callback argument"));
    }
    Ok(Function { name, description, flags })
}

fn read_flags(stack: &mut Stack, table: Index) -> std::result::Result<ScriptFlags, Raise> {
    if stack.kind(table) != Kind::Table {
        return Err(Raise::reply(
            "flags argument to server.register_function must be a table representing function flags",
        ));
    }
    let (mut flags, mut position) = (ScriptFlags::empty(), 1);
    while stack.is_given(stack.push_element(table, position)) {
        let flag = stack.text(stack.top()).and_then(ScriptFlags::named);
        flags |= flag.ok_or_else(|| Raise::reply("unknown flag given"))?;
        stack.pop();
        position += 1;
    }
    Ok(flags)
}
