//! One core's interpreter, with what it has compiled of the catalog.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::api::Run;
use super::sandbox::Sandbox;
use super::source::body;
use super::stack::{Anchor, Stack};
use super::{Catalog, Digest, Host, Libraries, Library, Profile, Script, convert, library};
use crate::command::{Error, Result};
use crate::resp::{Protocol, Reply};

const KEPT_SCRATCH_BYTES: usize = 64 * 1024;

/// What a script or a function is called with.
#[derive(Clone, Copy, Debug)]
pub struct Inputs<'a> {
    pub keys: &'a [&'a [u8]],
    pub args: &'a [&'a [u8]],
}

/// One core's Lua engine. It creates its interpreter on first use.
#[derive(Default)]
pub struct Engine {
    /// Set when a script runs to its end, even if what it returns is an error.
    pub(crate) has_returned: bool,
    /// The beginnings of the errors among the elements of what scripts have returned, for the statistics.
    pub(crate) nested_errors: Vec<Vec<u8>>,
    sandbox: Option<Sandbox>,
    catalog_version: u64,
    scripts: HashMap<Digest, (Arc<Script>, Anchor), foldhash::fast::RandomState>,
    libraries: Arc<Libraries>,
    /// The callbacks of the libraries that have been loaded here, by the library's address.
    loaded: HashMap<usize, (Arc<Library>, Vec<Anchor>), foldhash::fast::RandomState>,
    scratch: Reply,
}

impl Engine {
    /// Compiles a script and adds it to the catalog, for good if `pin` is set.
    pub fn add_script(&mut self, catalog: &Catalog, text: &[u8], pin: bool) -> Result<&Script> {
        self.catch_up(catalog);
        let digest = Digest::of(text);
        if !self.scripts.contains_key(&digest) {
            let script = Script::parse(text)?;
            let compiled = self.compile(&script)?;
            self.scripts.insert(digest, (catalog.add_script(Arc::new(script), pin), compiled));
        } else if pin {
            catalog.add_script(self.scripts[&digest].0.clone(), pin);
        } else {
            self.scripts[&digest].0.note_use();
        }
        Ok(&self.scripts[&digest].0)
    }

    /// Makes a script of the catalog ready for [`Engine::run_script`].
    pub fn find_script(&mut self, catalog: &Catalog, digest: &Digest) -> Option<&Script> {
        self.catch_up(catalog);
        if !self.scripts.contains_key(digest) {
            let script = catalog.script(digest)?;
            let compiled = self.compile(&script).ok()?;
            self.scripts.insert(*digest, (script, compiled));
        }
        let script = &self.scripts[digest].0;
        script.note_use();
        Some(script)
    }

    /// Runs a script that has just been added or found.
    pub fn run_script(
        &mut self,
        digest: &Digest,
        inputs: Inputs,
        host: &mut dyn Host,
        reply: &mut Reply,
    ) -> Result {
        let sandbox = self.sandbox.get_or_insert_with(Sandbox::new);
        sandbox.set_inputs(Some(inputs));
        sandbox.prepare().push_anchored(&self.scripts[digest].1);
        let result = self.run(host, "Script killed by user with SCRIPT KILL.", reply);
        self.sandbox().set_inputs(None);
        result
    }

    /// Makes a function ready for [`Engine::run_function`].
    pub fn find_function(&mut self, catalog: &Catalog, name: &[u8]) -> Option<Profile> {
        self.catch_up(catalog);
        self.libraries.profile(name)
    }

    pub fn run_function(
        &mut self,
        name: &[u8],
        inputs: Inputs,
        host: &mut dyn Host,
        reply: &mut Reply,
    ) -> Result {
        let not_found = || Error::plain("Function not found");
        let (library, index) = self.libraries.find(name).ok_or_else(not_found)?;
        let sandbox = self.sandbox.get_or_insert_with(Sandbox::new);
        let address = Arc::as_ptr(library).addr();
        if let Entry::Vacant(place) = self.loaded.entry(address) {
            let callbacks =
                library::load(sandbox, &library.code)?.into_iter().map(|loaded| loaded.1).collect();
            place.insert((library.clone(), callbacks));
        }
        let mut stack = sandbox.prepare();
        stack.push_anchored(self.loaded[&address].1.get(index).ok_or_else(not_found)?);
        push_list(&mut stack, inputs.keys);
        push_list(&mut stack, inputs.args);
        self.run(host, "Script killed by user with FUNCTION KILL.", reply)
    }

    /// Lets go of what the catalog no longer has.
    pub fn catch_up(&mut self, catalog: &Catalog) {
        let version = catalog.version();
        if std::mem::replace(&mut self.catalog_version, version) == version {
            return;
        }
        self.libraries = catalog.libraries();
        let Some(sandbox) = &mut self.sandbox else { return };
        let mut stack = sandbox.vm.stack();
        for (_, (_, compiled)) in self.scripts.extract_if(|_, (script, _)| script.is_dropped.load(Relaxed)) {
            stack.release(&compiled);
        }
        for (_, (_, callbacks)) in self.loaded.extract_if(|_, (library, _)| !self.libraries.holds(library)) {
            callbacks.iter().for_each(|callback| stack.release(callback));
        }
        if self.scripts.is_empty() && self.loaded.is_empty() {
            self.sandbox = None;
        }
    }

    /// What the interpreter has allocated.
    pub fn memory_bytes(&self) -> usize {
        self.sandbox.as_ref().map_or(0, |sandbox| sandbox.vm.used_bytes())
    }

    fn sandbox(&mut self) -> &mut Sandbox {
        self.sandbox.get_or_insert_with(Sandbox::new)
    }

    fn compile(&mut self, script: &Script) -> Result<Anchor> {
        let mut stack = self.sandbox().prepare();
        if stack.push_compiled(body(&script.text), c"@user_script") {
            return Ok(stack.anchor());
        }
        let message = stack.text(stack.top()).unwrap_or_default();
        Err(Error::quoting("ERR Error compiling script (new function): ", message, ""))
    }

    /// Calls the prepared function, and writes its result.
    fn run(&mut self, host: &mut dyn Host, stop_message: &'static str, reply: &mut Reply) -> Result {
        let mut run = Run { scratch: std::mem::take(&mut self.scratch), stop_message, ..Run::new(host) };
        run.scratch.protocol = Protocol::Resp2;
        let mut nested_errors = Vec::new();
        let sandbox = self.sandbox();
        let outcome = sandbox.call(&mut run);
        let has_returned = outcome.is_ok();
        let result = match (outcome, &run.position) {
            (Ok(()), _) => convert::write_result(
                &mut sandbox.vm.stack(),
                run.scratch.protocol,
                reply,
                &mut nested_errors,
            ),
            (Err(text), Some(position)) => {
                Err([&text, &b" script: on "[..], position.as_bytes(), b"."].concat())
            }
            (Err(text), None) => Err(text),
        };
        sandbox.vm.stack().truncate(0);
        (self.scratch, self.has_returned, self.nested_errors) = (run.scratch, has_returned, nested_errors);
        self.scratch.clear(KEPT_SCRATCH_BYTES);
        result.map_err(|text| Error::Coded(text.into()))
    }
}

impl Sandbox {
    fn set_inputs(&mut self, inputs: Option<Inputs>) {
        let mut stack = self.vm.stack();
        let globals = stack.push_anchored(&self.globals);
        for (name, list) in [("KEYS", inputs.map(|all| all.keys)), ("ARGV", inputs.map(|all| all.args))] {
            match list {
                Some(list) => push_list(&mut stack, list),
                None => stack.push_nil(),
            }
            stack.set_field(globals, name);
        }
        stack.pop();
    }
}

fn push_list(stack: &mut Stack, strings: &[&[u8]]) {
    let table = stack.push_table(strings.len());
    for (position, string) in (1..).zip(strings) {
        stack.push_string(string);
        stack.set_element(table, position);
    }
}
