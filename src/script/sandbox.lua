-- Runs once in each interpreter, and returns the globals that scripts see. A read-only table is an empty one whose
-- metatable leads to the real one; sandbox.rs guards the functions that would get round the metatable.
local refuse_write, refuse_missing, loading_api = ...
local globals, raw_pcall, set_metatable, concat = _G, pcall, setmetatable, table.concat
local type, rawget, loadstring = type, rawget, loadstring

local hidden = set_metatable({}, { __readonly = {}, __newindex = refuse_write, __metatable = {} })

local function read_only(real)
  local meta = { __index = real, __readonly = real, __newindex = refuse_write, __metatable = hidden }
  return set_metatable({}, meta), meta
end

-- A failed redis.call raises a table, but pcall has always given scripts its text.
local function settle(succeeded, ...)
  local problem = ...
  if not succeeded and type(problem) == "table" and type(rawget(problem, "err")) == "string" then
    return false, rawget(problem, "err")
  end
  return succeeded, ...
end

function pcall(...)
  return settle(raw_pcall(...))
end

function load(reader, name)
  local pieces = {}
  for piece in reader do
    if piece == "" then break end
    pieces[#pieces + 1] = piece
  end
  return loadstring(concat(pieces), name or "=(load)")
end

dofile, loadfile, print, getfenv, setfenv, newproxy = nil

local string_meta = getmetatable("")
for name, library in pairs(globals) do
  if type(library) == "table" and library ~= globals then
    globals[name] = read_only(library)
  end
end
string_meta.__metatable = read_only({ __index = string })
server = redis

local visible, meta = read_only(globals)
_G = visible

local strict = { __index = refuse_missing }
loading_api = read_only(set_metatable(loading_api, strict))
local loading = set_metatable({ redis = loading_api, server = loading_api }, strict)
set_metatable(globals, strict)

return { visible = visible, meta = meta, loading = loading }
