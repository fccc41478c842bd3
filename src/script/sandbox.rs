//! An interpreter in which scripts can change nothing that they share, and reach nothing outside.

use std::ffi::CString;

use super::api::{self, Run, WithoutServer};
use super::stack::{Anchor, Index, Kind, Raise, SANDBOX_CHUNK, Stack};
use super::vm::{Failure, Guard, Native, Vm};
use super::{convert, libs};

/// What one interpreter may hold, garbage included.
const MEMORY_LIMIT_BYTES: usize = if cfg!(test) { 64 << 20 } else { 4 << 30 };
const CALLS_BETWEEN_COLLECTIONS: u32 = 50;
const READ_ONLY: &str = "Attempt to modify a readonly table";

const GUARDS: &[(&str, &[&str], Guard)] = &[
    ("_G", &["rawset", "setmetatable"], refuse_read_only),
    ("table", &["insert"], refuse_read_only),
    ("_G", &["next", "rawget"], see_through),
    ("_G", &["pairs"], see_a_copy),
    ("_G", &["unpack"], bound_range),
];

pub struct Sandbox {
    pub vm: Vm,
    /// The table behind the globals that scripts see.
    pub globals: Anchor,
    /// The one behind them while a library is loaded.
    loading_globals: Anchor,
    globals_metatable: Anchor,
    error_handler: Anchor,
    random: libs::Random,
    calls: u32,
}

impl Sandbox {
    pub fn new() -> Sandbox {
        let mut vm = Vm::new(MEMORY_LIMIT_BYTES);
        let mut stack = vm.stack();
        let globals = stack.push_globals();
        api::push_running_api(&mut stack);
        stack.set_field(globals, "redis");
        libs::install(&mut stack, globals);
        add_natives(&mut stack, globals, &[("loadstring", load_string)]);
        for (library, names, guard) in GUARDS {
            let library = stack.push_field(globals, library);
            for name in *names {
                stack.push_field(library, name);
                stack.guard(*guard);
                stack.set_field(library, name);
            }
            stack.pop();
        }
        let globals = stack.anchor();
        stack.push_native(note_position);
        let error_handler = stack.anchor();

        stack.push_anchored(&error_handler);
        assert!(stack.push_compiled(include_bytes!("sandbox.lua"), SANDBOX_CHUNK));
        stack.push_native(|_, _| Err(Raise::at(READ_ONLY)));
        stack.push_native(refuse_missing);
        api::push_loading_api(&mut stack);
        vm.call(&mut Run::new(&mut WithoutServer::default())).expect("the sandbox's own code runs");

        let mut stack = vm.stack();
        let made = stack.top();
        stack.push_field(made, "visible");
        stack.set_globals();
        let [loading_globals, globals_metatable] = ["loading", "meta"].map(|name| {
            stack.push_field(made, name);
            stack.anchor()
        });
        stack.truncate(0);
        let random = libs::Random::seeded(fastrand::i32(..));
        Sandbox { vm, globals, loading_globals, globals_metatable, error_handler, random, calls: 0 }
    }

    /// A stack that is ready for a function and its arguments, to be run by [`Sandbox::call`].
    pub fn prepare(&mut self) -> Stack<'_> {
        let mut stack = self.vm.stack();
        stack.truncate(0);
        stack.push_anchored(&self.error_handler);
        stack
    }

    /// Leaves the function's result on top of the stack, or gives the text of its error.
    pub fn call(&mut self, run: &mut Run) -> Result<(), Vec<u8>> {
        self.calls = self.calls.wrapping_add(1);
        if self.calls.is_multiple_of(CALLS_BETWEEN_COLLECTIONS) {
            self.vm.collect_some();
        }
        run.random = self.random;
        let result = self.vm.call(run);
        self.random = run.random;
        let text = match result {
            Ok(()) => return Ok(()),
            Err(Failure::Raised) => error_text(&self.vm.stack()),
            Err(Failure::OutOfMemory) => b"ERR not enough memory".to_vec(),
            Err(Failure::Stopped) => format!("ERR {}", run.stop_message).into_bytes(),
        };
        self.vm.stack().truncate(0);
        if result != Err(Failure::Raised) || self.vm.used_bytes() > MEMORY_LIMIT_BYTES {
            self.vm.collect_all();
        }
        Err(text)
    }

    /// Chooses between the globals for a library's top level and those for running code.
    pub fn set_loading(&mut self, loading: bool) {
        let mut stack = self.vm.stack();
        let metatable = stack.push_anchored(&self.globals_metatable);
        stack.push_anchored(if loading { &self.loading_globals } else { &self.globals });
        stack.set_field(metatable, "__index");
        stack.pop();
    }
}

pub fn add_natives(stack: &mut Stack, table: Index, natives: &[(&str, Native)]) {
    for (name, native) in natives {
        stack.push_native(*native);
        stack.set_field(table, name);
    }
}

fn error_text(stack: &Stack) -> Vec<u8> {
    let error = stack.top();
    let message = match stack.kind(error) {
        Kind::Table => match stack.text(stack.push_field(error, "err")) {
            Some(text) => return convert::up_to_zero(text).to_vec(),
            None => b"unknown error",
        },
        Kind::Boolean if stack.is_true(error) => &b"true"[..],
        Kind::Boolean => b"false",
        other => stack.text(error).unwrap_or(other.name().as_bytes()),
    };
    [b"ERR ", convert::up_to_zero(message)].concat()
}

fn note_position(stack: &mut Stack, run: &mut Run) -> Result<usize, Raise> {
    run.position = stack.position();
    Ok(1)
}

fn refuse_missing(stack: &mut Stack, _: &mut Run) -> Result<usize, Raise> {
    let name = String::from_utf8_lossy(stack.text(2).unwrap_or(b"?"));
    Err(Raise::at(format!("Script attempted to access nonexistent global variable '{name}'")))
}

fn load_string(stack: &mut Stack, _: &mut Run) -> Result<usize, Raise> {
    let source = stack.text_argument(1)?;
    let name = CString::new(convert::up_to_zero(stack.text(2).unwrap_or(source))).unwrap_or_default();
    if stack.push_compiled(source, &name) {
        return Ok(1);
    }
    let message = stack.top();
    stack.push_nil();
    stack.push_copy(message);
    Ok(2)
}

/// Runs `work` with the table behind the first argument, if that is a read-only table.
fn with_real_table(
    stack: &mut Stack,
    work: impl FnOnce(&mut Stack, Index) -> Result<(), Raise>,
) -> Result<(), Raise> {
    let Some(metatable) = stack.push_metatable(1) else { return Ok(()) };
    let real = stack.push_field(metatable, "__readonly");
    if stack.kind(real) == Kind::Table {
        work(stack, real)?;
    }
    stack.truncate(metatable - 1);
    Ok(())
}

fn refuse_read_only(stack: &mut Stack) -> Result<(), Raise> {
    with_real_table(stack, |_, _| Err(Raise::Bare(READ_ONLY)))
}

fn see_through(stack: &mut Stack) -> Result<(), Raise> {
    with_real_table(stack, |stack, _| {
        stack.replace(1);
        Ok(())
    })
}

/// `pairs` returns its table, so it must not be given the real one.
fn see_a_copy(stack: &mut Stack) -> Result<(), Raise> {
    with_real_table(stack, |stack, real| {
        let copy = stack.push_table(0);
        stack.for_each_pair(real, |stack, _, value| {
            stack.push_copy(value);
            stack.set_pair(copy)
        })?;
        stack.replace(1);
        Ok(())
    })
}

/// Lua's `unpack` counts in 32 bits, and overruns its stack when the count overflows.
fn bound_range(stack: &mut Stack) -> Result<(), Raise> {
    let is_wild =
        |index| stack.number(index).is_some_and(|end| end.is_nan() || end.abs() >= f64::from(1 << 29));
    if is_wild(2) || is_wild(3) { Err(Raise::at("too many results to unpack")) } else { Ok(()) }
}
