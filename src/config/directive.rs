//! One row of the table of directives, and the macro that turns the rows into the `Config` struct.

use std::sync::LazyLock;

use super::Config;
use super::syntax::{Field, Syntax, Word};
use crate::base::words;

/// Whether a directive has an effect, and when it may change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// Works, and `CONFIG SET` may change it.
    Live,
    /// Works, and `CONFIG SET` may change it only under `enable-protected-configs`.
    Protected,
    /// Works, and is read once at start.
    Fixed,
    /// Has no meaning here. Accepted, remembered and shown.
    Ignored,
    /// Unsupported, and unsafe to ignore. Accepted only at its default.
    Refused,
}

/// A directive's names and its access to its field of [`Config`].
pub struct Directive {
    name: String,
    aliases: &'static [&'static str],
    pub mode: Mode,
    default: &'static str,
    field: Box<dyn Field>,
}

static DIRECTIVES: LazyLock<Vec<Directive>> = LazyLock::new(super::table::rows);

static DEFAULTS: LazyLock<Config> = LazyLock::new(|| {
    let mut config = Config::blank();
    for directive in Directive::all() {
        directive.parse(&mut config, &[directive.default.into()]).expect("the table's defaults are valid");
    }
    config
});

impl Default for Config {
    fn default() -> Config {
        DEFAULTS.clone()
    }
}

impl Directive {
    pub fn all() -> &'static [Directive] {
        &DIRECTIVES
    }

    /// Looks up a name or an alias, in either case.
    pub fn find(name: &[u8]) -> Option<&'static Directive> {
        Self::all().iter().find(|row| row.names().any(|known| known.as_bytes().eq_ignore_ascii_case(name)))
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// The name, then the aliases.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        std::iter::once(self.name()).chain(self.aliases.iter().copied())
    }

    /// Whether the value must stay out of logs.
    pub fn is_secret(&self) -> bool {
        self.field.is_secret()
    }

    /// The value as `CONFIG GET` shows it.
    pub fn show(&self, config: &Config) -> Vec<u8> {
        self.field.show(config)
    }

    pub fn is_default(&self, config: &Config) -> bool {
        self.show(config) == self.show(&DEFAULTS)
    }

    /// The lines of a file that give the current value.
    pub fn lines(&self, config: &Config) -> Vec<String> {
        self.field.lines(config).iter().map(|value| format!("{} {value}", self.name)).collect()
    }

    /// Sets the value from the words after the name.
    pub(super) fn assign(&self, config: &mut Config, words: &[Word]) -> Result<(), String> {
        self.parse(config, words)?;
        if self.mode == Mode::Refused && !self.is_default(config) {
            return Err(format!(
                "Ringshard supports only the default, {}",
                words::quote(self.default.as_bytes())
            ));
        }
        Ok(())
    }

    fn parse(&self, config: &mut Config, words: &[Word]) -> Result<(), String> {
        self.field.parse(config, words)
    }

    pub(super) fn new<T: 'static>(
        mode: Mode,
        field_name: &str,
        aliases: &'static [&'static str],
        default: &'static str,
        syntax: impl Syntax<T>,
        read: fn(&Config) -> &T,
        write: fn(&mut Config) -> &mut T,
    ) -> Directive {
        let field = Box::new(super::syntax::TypedField { syntax, read, write });
        Directive { name: field_name.replace('_', "-"), aliases, mode, default, field }
    }
}

/// Declares `Config` and `rows()` from rows of `Mode field | "alias": Type = "default", Syntax;`.
macro_rules! directives {
    ($($(#[$doc:meta])* $mode:ident $field:ident $(| $alias:literal)*: $type:ty = $default:literal, $syntax:expr;)*) => {
        /// Every setting of a node. A field is its directive's name with `_` for `-`.
        #[derive(Clone)]
        pub struct Config {
            $($(#[$doc])* pub $field: $type,)*
            pub source: Source,
        }

        impl Config {
            pub(super) fn blank() -> Config {
                Config { $($field: Default::default(),)* source: Source::default() }
            }
        }

        pub(super) fn rows() -> Vec<Directive> {
            vec![$(Directive::new::<$type>(
                Mode::$mode,
                stringify!($field),
                &[$($alias),*],
                $default,
                $syntax,
                |config| &config.$field,
                |config| &mut config.$field,
            )),*]
        }
    };
}
pub(super) use directives;
