-- For redis_exporter's --script. Each number in INFO approx becomes redis_script_values{key="..."}:
--
--   approx_evicted_keys:7            approx_evicted_keys
--   approx_overall:used=7            approx_overall_used
--   approx_budget_tenant:used=7      approx_budget_used:tenant

local values = {}

local function add(key, value)
  if string.match(value, "^[%d.]+$") then
    values[#values + 1] = key
    values[#values + 1] = value
  end
end

local info = redis.call("INFO", "approx")
add("approx_loaded", string.find(info, "approx_halted:", 1, true) and "1" or "0")

for name, value in string.gmatch(info, "(approx_[^:\r\n]+):([^\r\n]*)") do
  local budget = string.match(name, "^approx_budget_(.+)")
  -- A job's line lasts a moment, and would only leave dead series behind.
  if not string.find(name, "^approx_job_") then
    add(name, value)
    for field, part in string.gmatch(value, "([%w_]+)=([^,]*)") do
      add(budget and "approx_budget_" .. field .. ":" .. budget or name .. "_" .. field, part)
    end
  end
end

return values
