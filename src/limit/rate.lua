-- A bucket or a window, timed by the server's clock. See meter.rs for the arithmetic.
-- The key holds "at used previous", and expires when it would read as a fresh key.
return decide_each(function(key, argument)
  local action, amount, mark, deadline, kind, count, period, capacity = unpack('<dddddddd', argument)
  if action == SETTLE and not may_settle(amount, deadline) then
    return
  end
  local window = kind == 1
  local overdraft = action == SPEND and mark or 0

  local at, used, previous = now, 0, 0
  local stored = call('GET', key)
  if stored then
    local a, u, p = match(stored, '^(%d+) (%d+) (%d+)$')
    if a then
      at, used, previous = min(tonumber(a), now), tonumber(u), tonumber(p)
    end
  end

  local elapsed = now - at
  if not window then
    at, used = now, max(0, used - elapsed * count)
  elseif elapsed >= 2 * period then
    used, previous = 0, 0
  elseif elapsed >= period then
    at, used, previous = at + period, 0, used
  end
  if used == 0 and previous == 0 then
    at = now
  end
  elapsed = now - at

  local load = window and previous * (period - elapsed) + used * period or used
  local allowed = load + amount * period <= capacity * period
  if action == SETTLE or (action == SPEND and allowed) then
    if amount >= 0 then
      used = used + (amount + overdraft) * (window and 1 or period)
    elseif not window then
      local outstanding = max(0, (mark - now) * count)
      used = max(0, used - min(-amount * period, outstanding))
    elseif mark == at then
      used = max(0, used + amount)
    elseif mark == at - period then
      previous = max(0, previous + amount)
    end

    local life = window and 2 * period - elapsed or used / count
    local layout = at + used + previous < LONG and '%d %d %d' or '%.0f %.0f %.0f'
    call('SET', key, format(layout, at, used, previous), 'PX', expiry(life))
  end
  return pack(REPLY, allowed and 1 or 0, now, at, used, previous, 0)
end)
