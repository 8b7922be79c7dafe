-- A quota, timed by the gateway, which alone has the calendar. See quota.rs for the arithmetic.
-- The key holds "at day week month". `bounds` are the starts of the periods of `time`, or for a
-- refund the ends of those of `mark`.
return decide_each(function(key, argument)
  local action, amount, mark, deadline, count, period, time, life, rest = unpack('<dddddddd', argument)
  if action == SETTLE and not may_settle(amount, deadline) then
    return
  end
  local bounds = { unpack('<ddd', argument, rest) }
  local overdraft = action == SPEND and mark or 0

  local at, used = 0, { 0, 0, 0 }
  local stored = call('GET', key)
  if stored then
    local a, d, w, m = match(stored, '^(%d+) (%d+) (%d+) (%d+)$')
    if a then
      at, used[1], used[2], used[3] = tonumber(a), tonumber(d), tonumber(w), tonumber(m)
    end
  end

  for i = 1, 3 do
    if at < bounds[i] then
      used[i] = amount < 0 and max(0, used[i] + amount) or 0
    end
  end
  if amount >= 0 then
    at = max(at, time)
  end

  local allowed = used[period] + amount <= count
  if action == SETTLE or (action == SPEND and allowed) then
    for i = 1, 3 do
      used[i] = used[i] + max(0, amount) + overdraft
    end
    -- A key that has seen a later time may be in a later period, which is at most 32 days long.
    if at > time then
      life = life + at - time + 32 * 86400 * 1000000
    end

    local layout = at + used[1] + used[2] + used[3] < LONG and '%d %d %d %d' or '%.0f %.0f %.0f %.0f'
    call('SET', key, format(layout, at, used[1], used[2], used[3]), 'PX', expiry(life))
  end
  return pack(REPLY, allowed and 1 or 0, now, at, used[1], used[2], used[3])
end)
