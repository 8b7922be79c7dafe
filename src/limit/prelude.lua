-- Starts both scripts. They make one decision for each key, in order, all at the same instant.
--
-- A key's argument is packed doubles: `action`, `amount`, `mark`, `deadline`, and then its rule.
-- Times are microseconds. To spend, `mark` is what is taken with `amount`, and need not fit.
-- To settle, `amount` is a charge or, below zero, a refund of what was spent at `mark`.
-- A reply is packed likewise: whether `amount` fits, the server's time, and the key's counts.
local SPEND, SETTLE = 1, 3 -- and 2 is to look
local REPLY = '<dddddd'

local call, pack, unpack = redis.call, struct.pack, struct.unpack
local format, match, tonumber = string.format, string.match, tonumber
local min, max = math.min, math.max

local clock = redis.call('TIME')
local now = clock[1] * 1000000 + clock[2]

-- '%d' is several times faster than '%.0f', but only holds a C long, which may have 32 bits.
local LONG = format('%d', 2 ^ 32) == '4294967296' and 2 ^ 63 or 2 ^ 31

local function expiry(life)
  local milliseconds = min(life / 1000 + 1000, 2 ^ 50)
  return format(milliseconds < LONG and '%d' or '%.0f', milliseconds)
end

-- A client may send a command again. A settlement comes alone, with a second key that says that it
-- has run, until its deadline. After that nobody can tell, so a refund is dropped.
local function may_settle(amount, deadline)
  if amount < 0 and now > deadline then
    return false
  end
  return call('SET', KEYS[2], 1, 'PX', expiry(max(0, deadline - now)), 'NX')
end

-- Of several decisions, one that fails has written nothing, and its reply is nil. See batch.rs.
local function decide_each(decide)
  local keys, arguments = KEYS, ARGV
  if #arguments == 1 then
    return decide(keys[1], arguments[1])
  end

  local replies = {}
  for i = 1, #arguments do
    local succeeded, reply = pcall(decide, keys[i], arguments[i])
    replies[i] = succeeded and reply
  end
  return replies
end

