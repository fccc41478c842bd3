//! Owns a Lua state, and crosses between it and Rust.
//!
//! Lua raises errors with `longjmp`, which must not pass over a Rust frame that has something to drop. So a
//! [`Native`] returns its error, to be raised once its frames are gone, and while Rust code runs no allocation
//! fails: the memory limit binds only Lua's own code.

use std::alloc::{self, Layout};
use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::ptr::{self, NonNull};

use mlua::ffi::{self, lua_State};

use super::api::Run;
use super::stack::{Index, Raise, Stack};
use crate::memory::Exemption;

/// A function that Lua calls. It returns how many values on top of the stack are its results.
pub type Native = fn(&mut Stack, &mut Run) -> Result<usize, Raise>;

/// Looks at, and may replace, the arguments of one of Lua's own functions before that runs.
pub type Guard = fn(&mut Stack) -> Result<(), Raise>;

const INSTRUCTIONS_BETWEEN_CHECKS: c_int = 1000;
const ALIGNMENT: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    /// The error value is on top of the stack.
    Raised,
    OutOfMemory,
    /// The host asked for it.
    Stopped,
}

pub struct Vm {
    state: NonNull<lua_State>,
    context: NonNull<Context>,
}

/// What the allocator and the callbacks share with the [`Vm`].
#[derive(Default)]
struct Context {
    used_bytes: Cell<usize>,
    /// Lua's memory has a limit of its own, and does not count towards `maxmemory`.
    exemption: Exemption,
    limit_bytes: usize,
    is_in_lua: Cell<bool>,
    is_stopping: Cell<bool>,
    /// The `Run` that is lent while Lua code runs.
    run: Cell<*mut c_void>,
}

impl Context {
    /// Lends `run` to the callbacks while `call` runs Lua code.
    fn in_lua(&self, run: &mut Run, call: impl FnOnce() -> c_int) -> c_int {
        let outer = self.run.replace(ptr::from_mut(run).cast());
        self.is_in_lua.set(true);
        let status = call();
        self.is_in_lua.set(false);
        self.run.set(outer);
        status
    }
}

impl Vm {
    /// A state whose globals hold Lua's base, table, string and math libraries.
    pub fn new(limit_bytes: usize) -> Vm {
        let context = NonNull::from(Box::leak(Box::new(Context { limit_bytes, ..Context::default() })));
        // SAFETY: the context outlives the state, and opening a library can fail only for want of memory.
        unsafe {
            let state = ffi::lua_newstate(allocate, context.as_ptr().cast());
            let state = NonNull::new(state).expect("the allocator does not fail outside a script");
            for open in [ffi::luaopen_base, ffi::luaopen_table, ffi::luaopen_string, ffi::luaopen_math] {
                ffi::lua_pushcfunction(state.as_ptr(), open);
                ffi::lua_call(state.as_ptr(), 0, 0);
            }
            ffi::lua_sethook(state.as_ptr(), Some(hook), ffi::LUA_MASKCOUNT, INSTRUCTIONS_BETWEEN_CHECKS);
            Vm { state, context }
        }
    }

    pub fn stack(&mut self) -> Stack<'_> {
        // SAFETY: the state lives as long as `self`, whose borrow keeps this stack the only one.
        unsafe { Stack::new(self.state.as_ptr()) }
    }

    /// Calls the function at index 2 with all above it, under the error handler at index 1. Leaves one result.
    pub fn call(&mut self, run: &mut Run) -> Result<(), Failure> {
        let arguments = self.stack().top() - 2;
        assert!(arguments >= 0);
        let (state, context) = (self.state.as_ptr(), self.context());
        // SAFETY: the handler, the function and the arguments are on the stack, and the call is protected.
        let status = context.in_lua(run, || unsafe { ffi::lua_pcall(state, arguments, 1, 1) });
        if context.is_stopping.replace(false) {
            // SAFETY: the state is valid.
            unsafe { ffi::lua_sethook(state, Some(hook), ffi::LUA_MASKCOUNT, INSTRUCTIONS_BETWEEN_CHECKS) };
            return Err(Failure::Stopped);
        }
        match status {
            ffi::LUA_OK => Ok(()),
            ffi::LUA_ERRMEM => Err(Failure::OutOfMemory),
            _ => Err(Failure::Raised),
        }
    }

    pub fn used_bytes(&self) -> usize {
        self.context().used_bytes.get()
    }

    /// A little collection. It also restarts a collector that a script has stopped.
    pub fn collect_some(&mut self) {
        // SAFETY: scripts cannot make finalizers, so collecting runs no Lua code and raises nothing.
        unsafe { ffi::lua_gc(self.state.as_ptr(), ffi::LUA_GCSTEP, 16) };
    }

    pub fn collect_all(&mut self) {
        // SAFETY: as in `collect_some`.
        unsafe { ffi::lua_gc(self.state.as_ptr(), ffi::LUA_GCCOLLECT, 0) };
    }

    fn context(&self) -> &Context {
        // SAFETY: it is freed only on drop, and never borrowed mutably.
        unsafe { self.context.as_ref() }
    }
}

impl Drop for Vm {
    fn drop(&mut self) {
        // SAFETY: both were made in `new`, and the context is not used after the state is closed.
        unsafe {
            ffi::lua_close(self.state.as_ptr());
            drop(Box::from_raw(self.context.as_ptr()));
        }
    }
}

impl Stack<'_> {
    pub fn push_native(&mut self, native: Native) {
        self.push_nil();
        self.bind_native(native);
    }

    /// Replaces the top value with a function that can get at it with [`Stack::push_bound`].
    pub fn bind_native(&mut self, native: Native) {
        assert!(self.top() > 0);
        self.push_pointer(native as *mut c_void);
        // SAFETY: the two upvalues are on the stack.
        unsafe { ffi::lua_pushcclosure(self.state(), call_native, 2) };
    }

    /// Pushes the value that the running native function is bound to.
    pub fn push_bound(&self, _running: &Run) -> Index {
        // SAFETY: there is room. Only a native function has a `Run` beside its stack, and it has this upvalue.
        unsafe { ffi::lua_pushvalue(self.reserved(), ffi::lua_upvalueindex(1)) };
        self.top()
    }

    /// Pushes a function of a table and a key that looks the key up as a script would, with metamethods.
    pub fn push_getter(&self) {
        unsafe extern "C-unwind" fn get(state: *mut lua_State) -> c_int {
            // SAFETY: the stack is made to hold the two operands, and nothing here needs dropping.
            unsafe {
                ffi::lua_settop(state, 2);
                ffi::lua_gettable_(state, 1);
            }
            1
        }
        // SAFETY: there is room.
        unsafe { ffi::lua_pushcfunction(self.reserved(), get) }
    }

    /// From a native function: replaces a function and its arguments, on top of the stack, with its result.
    pub fn call(&mut self, arguments: usize, run: &mut Run) -> Result<(), Raise> {
        assert!(arguments < self.top() as usize);
        // SAFETY: the state is a `Vm`'s, the function and its arguments are on the stack, and the call is protected.
        let status = unsafe {
            context_of(self.state()).in_lua(run, || ffi::lua_pcall(self.state(), arguments as c_int, 1, 0))
        };
        if status == ffi::LUA_OK { Ok(()) } else { Err(Raise::Again) }
    }

    /// Replaces the C function on top with one that runs `guard` first.
    pub fn guard(&mut self, guard: Guard) {
        let (state, original) = (self.state(), self.top());
        self.reserve(3).expect("the stack is nearly empty");
        // SAFETY: there is room for the three upvalues. The first is the original's own, which it will look for.
        unsafe {
            let function = ffi::lua_tocfunction(state, original).expect("only C functions are guarded");
            if ffi::lua_getupvalue(state, original, 1).is_null() {
                self.push_nil();
            }
            self.push_pointer(function as *mut c_void);
            self.push_pointer(guard as *mut c_void);
            ffi::lua_pushcclosure(state, call_guarded, 3);
        }
        self.replace(original);
    }
}

unsafe fn context_of<'a>(state: *mut lua_State) -> &'a Context {
    let mut context = ptr::null_mut();
    // SAFETY: the caller passes a state of a `Vm`, whose allocator's data is its context.
    unsafe {
        ffi::lua_getallocf(state, &mut context);
        &*context.cast()
    }
}

/// Runs Rust code on Lua's behalf. If it fails, the error value is left on top of the stack.
unsafe fn in_rust<T>(state: *mut lua_State, work: impl FnOnce(&mut Stack) -> Result<T, Raise>) -> Option<T> {
    // SAFETY: Lua is calling, so the state is valid and nothing else uses it until the call returns.
    let (context, mut stack) = unsafe { (context_of(state), Stack::new(state)) };
    context.is_in_lua.set(false);
    let result = work(&mut stack).map_err(|error| stack.push_error(error)).ok();
    context.is_in_lua.set(true);
    result
}

unsafe extern "C-unwind" fn call_native(state: *mut lua_State) -> c_int {
    // SAFETY: `bind_native` made the upvalue. Lua runs only inside `Context::in_lua`, which lends the `Run`.
    // Nothing here needs dropping when an error is raised.
    unsafe {
        let native: Native = std::mem::transmute(ffi::lua_touserdata(state, ffi::lua_upvalueindex(2)));
        let context = context_of(state);
        let results = in_rust(state, |stack| {
            let results = native(stack, &mut *context.run.get().cast())?;
            assert!(results <= stack.top() as usize);
            if context.used_bytes.get() > context.limit_bytes {
                return Err(Raise::at("not enough memory"));
            }
            Ok(results as c_int)
        });
        results.unwrap_or_else(|| ffi::lua_error(state))
    }
}

unsafe extern "C-unwind" fn call_guarded(state: *mut lua_State) -> c_int {
    // SAFETY: `guard` made the upvalues. Nothing here needs dropping when an error is raised.
    unsafe {
        let guard: Guard = std::mem::transmute(ffi::lua_touserdata(state, ffi::lua_upvalueindex(3)));
        if in_rust(state, guard).is_none() {
            ffi::lua_error(state);
        }
        let original: ffi::lua_CFunction =
            std::mem::transmute(ffi::lua_touserdata(state, ffi::lua_upvalueindex(2)));
        original(state)
    }
}

/// Ends a script by a failed allocation: unlike other errors, that runs no handler of the script's, where hooks
/// would be off. From then on every instruction fails, so `pcall` cannot keep the script alive.
unsafe extern "C-unwind" fn hook(state: *mut lua_State, _: *mut ffi::lua_Debug) {
    // SAFETY: as in `call_native`.
    unsafe {
        let context = context_of(state);
        if !context.is_stopping.get() {
            let run: &mut Run = &mut *context.run.get().cast();
            if !run.host.should_stop() {
                return;
            }
            run.position = Stack::new(state).position();
            context.is_stopping.set(true);
        }
        ffi::lua_sethook(state, Some(hook), ffi::LUA_MASKCOUNT, 1);
        ffi::lua_newuserdata(state, STOPPING_REQUEST_BYTES);
    }
}

/// More than any memory limit.
const STOPPING_REQUEST_BYTES: usize = 1 << 60;

unsafe extern "C" fn allocate(
    context: *mut c_void,
    block: *mut c_void,
    old: usize,
    new: usize,
) -> *mut c_void {
    // SAFETY: Lua passes the context it was given, and a block with the size it was allocated with, or null with 0.
    unsafe {
        let context: &Context = &*context.cast();
        let used = (context.used_bytes.get() - old).saturating_add(new);
        if new > old && used > context.limit_bytes && context.is_in_lua.get() {
            return ptr::null_mut();
        }
        if new > old {
            context.exemption.follow(used);
        }
        let layout = |size| Layout::from_size_align_unchecked(size, ALIGNMENT);
        let moved = match (block.is_null(), new) {
            (true, 0) => ptr::null_mut(),
            (false, 0) => {
                alloc::dealloc(block.cast(), layout(old));
                ptr::null_mut()
            }
            (true, _) => alloc::alloc(layout(new)),
            (false, _) => alloc::realloc(block.cast(), layout(old), new),
        };
        if moved.is_null() && new > 0 {
            alloc::handle_alloc_error(layout(new));
        }
        context.used_bytes.set(used);
        context.exemption.follow(used);
        moved.cast()
    }
}
