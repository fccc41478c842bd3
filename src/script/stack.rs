//! A safe view of a Lua stack. Nothing here runs Lua code or raises a Lua error: tables are accessed raw.

use std::ffi::{CStr, c_int, c_void};
use std::marker::PhantomData;

use mlua::ffi::{self, lua_State};

/// A place on the stack, counted from 1. A function's arguments come first.
pub type Index = c_int;

/// The name of the chunk that builds the sandbox; its lines are not reported in errors.
pub const SANDBOX_CHUNK: &CStr = c"=[sandbox]";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Absent,
    Nil,
    Boolean,
    /// A light userdata: only `cjson.null`.
    Null,
    Number,
    String,
    Table,
    Function,
    Thread,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Kind::Absent => "no value",
            Kind::Nil => "nil",
            Kind::Boolean => "boolean",
            Kind::Null => "userdata",
            Kind::Number => "number",
            Kind::String => "string",
            Kind::Table => "table",
            Kind::Function => "function",
            Kind::Thread => "thread",
        }
    }
}

/// An error for Lua to raise.
#[derive(Debug)]
pub enum Raise {
    /// A message that gets the calling line in front.
    At(String),
    Bare(&'static str),
    Argument(Index, String),
    /// A table with this text in its `err` field.
    Reply(Vec<u8>),
    /// The value on top of the stack.
    Again,
}

impl Raise {
    pub fn at(message: impl Into<String>) -> Raise {
        Raise::At(message.into())
    }

    pub fn argument(index: Index, message: impl Into<String>) -> Raise {
        Raise::Argument(index, message.into())
    }

    pub fn reply(message: &str) -> Raise {
        Raise::Reply(format!("ERR {message}").into_bytes())
    }
}

/// Keeps a value alive in the registry.
#[derive(Debug)]
pub struct Anchor(c_int);

/// Pushing takes `&self` and removing `&mut self`, so a string cannot be collected while it is borrowed.
pub struct Stack<'a> {
    state: *mut lua_State,
    /// The highest index known to have room.
    capacity: Index,
    lifetime: PhantomData<&'a mut lua_State>,
}

impl Stack<'_> {
    /// # Safety
    /// The state must be valid, and used through nothing else while this lives.
    pub(super) unsafe fn new<'a>(state: *mut lua_State) -> Stack<'a> {
        let mut stack = Stack { state, capacity: 0, lifetime: PhantomData };
        // Lua gives a C function this much room, and the engine keeps the outermost stack nearly empty.
        stack.capacity = stack.top() + ffi::LUA_MINSTACK / 2;
        stack
    }

    pub(super) fn state(&self) -> *mut lua_State {
        self.state
    }

    pub fn top(&self) -> Index {
        // SAFETY: the state is valid.
        unsafe { ffi::lua_gettop(self.state) }
    }

    /// Makes room for this many more values. A few always fit.
    pub fn reserve(&mut self, count: usize) -> Result<(), Raise> {
        let count = count.min(1 << 20) as Index;
        // SAFETY: the state is valid.
        if self.top() + count > self.capacity && unsafe { ffi::lua_checkstack(self.state, count) } == 0 {
            return Err(Raise::at("stack overflow"));
        }
        self.capacity = self.capacity.max(self.top() + count);
        Ok(())
    }

    pub fn truncate(&mut self, top: Index) {
        assert!((0..=self.top()).contains(&top));
        // SAFETY: the new top is within the stack.
        unsafe { ffi::lua_settop(self.state, top) }
    }

    pub fn pop(&mut self) {
        self.truncate(self.top() - 1);
    }

    /// Moves the top value to `index`.
    pub fn replace(&mut self, index: Index) {
        // SAFETY: the index is within the stack.
        unsafe { ffi::lua_replace(self.state, self.present(index)) }
    }

    pub fn kind(&self, index: Index) -> Kind {
        if !(1..=self.top()).contains(&index) {
            return Kind::Absent;
        }
        // SAFETY: the index is within the stack.
        match unsafe { ffi::lua_type(self.state, index) } {
            ffi::LUA_TNIL => Kind::Nil,
            ffi::LUA_TBOOLEAN => Kind::Boolean,
            ffi::LUA_TNUMBER => Kind::Number,
            ffi::LUA_TSTRING => Kind::String,
            ffi::LUA_TTABLE => Kind::Table,
            ffi::LUA_TFUNCTION => Kind::Function,
            ffi::LUA_TTHREAD => Kind::Thread,
            _ => Kind::Null,
        }
    }

    pub fn is_given(&self, index: Index) -> bool {
        !matches!(self.kind(index), Kind::Absent | Kind::Nil)
    }

    pub fn is_true(&self, index: Index) -> bool {
        // SAFETY: the index is within the stack.
        self.is_given(index) && unsafe { ffi::lua_toboolean(self.state, index) } != 0
    }

    /// A number, or a string that reads as one.
    pub fn number(&self, index: Index) -> Option<f64> {
        // SAFETY: the index is within the stack.
        unsafe {
            (self.is_given(index) && ffi::lua_isnumber(self.state, index) != 0)
                .then(|| ffi::lua_tonumber(self.state, index))
        }
    }

    pub fn string(&self, index: Index) -> Option<&[u8]> {
        (self.kind(index) == Kind::String).then(|| self.text(index)).flatten()
    }

    /// A string, or a number, which becomes a string in place.
    pub fn text(&self, index: Index) -> Option<&[u8]> {
        let mut len = 0;
        // SAFETY: the value is a string once converted, and stays on the stack while `self` is borrowed.
        matches!(self.kind(index), Kind::String | Kind::Number).then(|| unsafe {
            let bytes = ffi::lua_tolstring(self.state, index, &mut len);
            std::slice::from_raw_parts(bytes.cast(), len)
        })
    }

    pub fn number_argument(&self, index: Index) -> Result<f64, Raise> {
        self.number(index).ok_or_else(|| self.wrong_type(index, "number"))
    }

    pub fn text_argument(&self, index: Index) -> Result<&[u8], Raise> {
        self.text(index).ok_or_else(|| self.wrong_type(index, "string"))
    }

    pub fn integer_argument_or(&self, index: Index, default: i64) -> Result<i64, Raise> {
        if self.is_given(index) { Ok(self.number_argument(index)? as i64) } else { Ok(default) }
    }

    pub fn push_nil(&self) {
        // SAFETY: there is room.
        unsafe { ffi::lua_pushnil(self.reserved()) }
    }

    pub fn push_boolean(&self, value: bool) {
        // SAFETY: there is room.
        unsafe { ffi::lua_pushboolean(self.reserved(), value.into()) }
    }

    pub fn push_number(&self, value: f64) {
        // SAFETY: there is room.
        unsafe { ffi::lua_pushnumber(self.reserved(), value) }
    }

    pub fn push_string(&self, value: impl AsRef<[u8]>) {
        let value = value.as_ref();
        // SAFETY: there is room, and Lua copies the bytes.
        unsafe { ffi::lua_pushlstring(self.reserved(), value.as_ptr().cast(), value.len()) };
    }

    pub fn push_null(&self) {
        self.push_pointer(std::ptr::null_mut());
    }

    pub(super) fn push_pointer(&self, pointer: *mut c_void) {
        // SAFETY: there is room.
        unsafe { ffi::lua_pushlightuserdata(self.reserved(), pointer) }
    }

    pub fn push_copy(&self, index: Index) {
        // SAFETY: there is room, and the index is within the stack.
        unsafe { ffi::lua_pushvalue(self.reserved(), self.present(index)) }
    }

    /// Pushes a table with space for this many elements, and gives its index.
    pub fn push_table(&self, elements: usize) -> Index {
        // SAFETY: there is room.
        unsafe { ffi::lua_createtable(self.reserved(), elements.min(1 << 20) as c_int, 0) };
        self.top()
    }

    pub fn push_globals(&self) -> Index {
        // SAFETY: there is room.
        unsafe { ffi::lua_pushvalue(self.reserved(), ffi::LUA_GLOBALSINDEX) };
        self.top()
    }

    /// Pops the table that code compiled from now on has as its globals.
    pub fn set_globals(&mut self) {
        self.table(self.top());
        // SAFETY: a table is on top.
        unsafe { ffi::lua_replace(self.state, ffi::LUA_GLOBALSINDEX) }
    }

    /// Pushes the value's metatable, if it has one.
    pub fn push_metatable(&self, index: Index) -> Option<Index> {
        // SAFETY: there is room, and the index is within the stack.
        let found = self.is_given(index) && unsafe { ffi::lua_getmetatable(self.reserved(), index) } != 0;
        found.then(|| self.top())
    }

    pub fn push_field(&self, table: Index, name: &str) -> Index {
        self.push_string(name);
        // SAFETY: it is a table, and the key is on top.
        unsafe { ffi::lua_rawget_(self.state, self.table(table)) };
        self.top()
    }

    pub fn push_element(&self, table: Index, position: usize) -> Index {
        // SAFETY: there is room, and it is a table.
        unsafe { ffi::lua_rawgeti_(self.reserved(), self.table(table), position as c_int) };
        self.top()
    }

    /// Pops a value into a field.
    pub fn set_field(&mut self, table: Index, name: &str) {
        assert!(self.table(table) < self.top());
        self.push_string(name);
        // SAFETY: it is a table, below the value and a valid key.
        unsafe {
            ffi::lua_insert(self.state, -2);
            ffi::lua_rawset(self.state, table);
        }
    }

    /// Pops a value into an element.
    pub fn set_element(&mut self, table: Index, position: usize) {
        // SAFETY: it is a table, so the stack is not empty.
        unsafe { ffi::lua_rawseti_(self.state, self.table(table), position as c_int) }
    }

    /// Pops a value and the key below it into a table.
    pub fn set_pair(&mut self, table: Index) -> Result<(), Raise> {
        let key = self.present(self.top() - 1);
        match self.kind(key) {
            Kind::Nil => return Err(Raise::Bare("table index is nil")),
            Kind::Number if self.number(key).is_some_and(f64::is_nan) => {
                return Err(Raise::Bare("table index is NaN"));
            }
            // SAFETY: it is a table, and the key is valid.
            _ => unsafe { ffi::lua_rawset(self.state, self.table(table)) },
        }
        Ok(())
    }

    /// Calls `visit` with the indexes of each key and value of a table, which it must not add to.
    pub fn for_each_pair(
        &mut self,
        table: Index,
        mut visit: impl FnMut(&mut Self, Index, Index) -> Result<(), Raise>,
    ) -> Result<(), Raise> {
        self.reserve(8)?;
        let cursor = self.top() + 1;
        self.push_nil();
        // SAFETY: it is a table, and on top is nil or the key that the last step gave, since `visit` gets a copy.
        while unsafe { ffi::lua_next(self.reserved(), self.table(table)) } != 0 {
            self.push_copy(cursor);
            let visited = visit(self, cursor + 2, cursor + 1);
            self.truncate(cursor - Index::from(visited.is_err()));
            visited?;
        }
        Ok(())
    }

    /// Pops a value, and keeps it until it is released.
    pub fn anchor(&mut self) -> Anchor {
        self.present(self.top());
        // SAFETY: there is a value on top.
        Anchor(unsafe { ffi::luaL_ref(self.reserved(), ffi::LUA_REGISTRYINDEX) })
    }

    pub fn push_anchored(&self, anchor: &Anchor) -> Index {
        // SAFETY: there is room.
        unsafe { ffi::lua_rawgeti_(self.reserved(), ffi::LUA_REGISTRYINDEX, anchor.0) };
        self.top()
    }

    pub fn release(&mut self, anchor: &Anchor) {
        // SAFETY: there is room.
        unsafe { ffi::luaL_unref(self.reserved(), ffi::LUA_REGISTRYINDEX, anchor.0) }
    }

    /// Pushes the compiled function and says true, or else an error message. Bytecode is refused.
    pub fn push_compiled(&self, source: &[u8], name: &CStr) -> bool {
        // Lua's scanner counts in 32 bits.
        const MAX_SOURCE_BYTES: usize = 1 << 29;
        if source.starts_with(b"\x1b") || source.len() > MAX_SOURCE_BYTES {
            self.push_string("only source text of at most 512 MB can be loaded");
            return false;
        }
        // SAFETY: there is room, and loading is protected.
        unsafe {
            ffi::luaL_loadbuffer(self.reserved(), source.as_ptr().cast(), source.len(), name.as_ptr()) == 0
        }
    }

    /// The innermost running line of a script, as in `@user_script:3`.
    pub fn position(&self) -> Option<String> {
        let frames = (0..).map_while(|level| self.frame(level));
        // SAFETY: the source of a running function is a C string that lives as long as it does.
        let mut lines = frames.map(|frame| (unsafe { CStr::from_ptr(frame.source) }, frame.currentline));
        let (source, line) = lines.find(|&(source, line)| line > 0 && source != SANDBOX_CHUNK)?;
        Some(format!("{}:{line}", source.to_string_lossy()))
    }

    pub(super) fn push_error(&mut self, error: Raise) {
        if !matches!(error, Raise::Again) {
            self.truncate(0);
        }
        let message = match error {
            Raise::Again => return,
            Raise::At(message) => message,
            Raise::Bare(message) => return self.push_string(message),
            Raise::Argument(index, message) => {
                let frame = self.frame(0).filter(|frame| !frame.name.is_null());
                // SAFETY: the names that Lua gives are C strings that live as long as the calling function.
                let names = frame.map(|it| unsafe { (CStr::from_ptr(it.name), CStr::from_ptr(it.namewhat)) });
                let (name, called_as) = names.unwrap_or((c"?", c""));
                let index = index - Index::from(called_as == c"method");
                format!("bad argument #{index} to '{}' ({message})", name.to_string_lossy())
            }
            Raise::Reply(text) => {
                let table = self.push_table(0);
                self.push_string(text);
                return self.set_field(table, "err");
            }
        };
        // SAFETY: the stack is empty, so there is room.
        unsafe { ffi::luaL_where(self.state, 1) };
        self.push_string([self.text(1).unwrap_or_default(), message.as_bytes()].concat());
    }

    fn frame(&self, level: c_int) -> Option<ffi::lua_Debug> {
        // SAFETY: the record is plain data, and is filled in only for a level that exists.
        unsafe {
            let mut frame = std::mem::zeroed();
            let found = ffi::lua_getstack(self.state, level, &mut frame) != 0
                && ffi::lua_getinfo(self.state, c"Sln".as_ptr(), &mut frame) != 0;
            found.then_some(frame)
        }
    }

    fn wrong_type(&self, index: Index, expected: &str) -> Raise {
        Raise::argument(index, format!("{expected} expected, got {}", self.kind(index).name()))
    }

    pub(super) fn reserved(&self) -> *mut lua_State {
        assert!(self.top() < self.capacity, "no room was reserved on the Lua stack");
        self.state
    }

    fn present(&self, index: Index) -> Index {
        assert!((1..=self.top()).contains(&index));
        index
    }

    fn table(&self, index: Index) -> Index {
        assert_eq!(self.kind(index), Kind::Table);
        index
    }
}
