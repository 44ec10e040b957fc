package standby

import "github.com/redis/go-redis/v9"

// version is the format of what is kept in Redis, under mediaproxy:{NAME}:.
//
//	head     a hash: format; the owner's epoch, seat and last beat; the position
//	         of the records (at) and their count
//	records  a hash of values by name, as package change names them
//	changes  a stream of the last seconds' lists of changes. An entry's ID is the
//	         position that it leads to, and "from" the one that it starts at
//	draft:P  the records on their way up, to take the place of all others at P
//
// Every later format must keep the head's format field.
const version = 1

// Each script has the first three as its keys. Those that write do nothing,
// and return 0, unless the head is as their caller last saw it.
const prelude = `
local head, records, changes = KEYS[1], KEYS[2], KEYS[3]
local function field(name, absent) return redis.call('HGET', head, name) or absent end
local function now()
	local time = redis.call('TIME')
	return time[1] .. string.format('%03d', math.floor(time[2] / 1000))
end
local function intact() return redis.call('HLEN', records) == tonumber(field('count', '0')) end
local function arrive(at, from, list)
	redis.call('XADD', changes, at, 'from', from, 'list', list)
	redis.call('HSET', head, 'at', at, 'count', redis.call('HLEN', records))
end
`

var (
	lookScript = redis.NewScript(prelude + `
local format = field('format', redis.call('EXISTS', head) == 0 and ARGV[1] or '0')
if format ~= ARGV[1] then return {format} end
redis.call('XLEN', changes)
return {format, field('epoch', '0'), field('beat', '0'), now(), field('at', '0-0'), field('seat', ''), intact() and 'intact' or ''}`)

	claimScript = redis.NewScript(prelude + `
local format, old, epoch, seat = unpack(ARGV)
if field('format', format) ~= format or field('epoch', '0') ~= old then return 0 end
redis.call('HSET', head, 'format', format, 'epoch', epoch, 'seat', seat, 'beat', now())
return 1`)

	// With no new position, a push is only a sign of life.
	pushScript = redis.NewScript(prelude + `
local epoch, from, at, keep, list = unpack(ARGV)
if field('epoch') ~= epoch or field('at', '0-0') ~= from or not intact() then return 0 end
redis.call('HSET', head, 'beat', now())
local i = 1
while i <= #list do
	local nameLength, length, start = struct.unpack('<I2I4', list, i)
	i = start + nameLength
	local name = list:sub(start, i - 1)
	if length == 0 then
		redis.call('HDEL', records, name)
	else
		redis.call('HSET', records, name, list:sub(i, i + length - 2))
		i = i + length - 1
	end
end
if at ~= from then arrive(at, from, list) end
redis.call('XTRIM', changes, 'MINID', keep)
return 1`)

	// The entry that this adds follows on from nothing, so followers read everything anew.
	replaceScript = redis.NewScript(prelude + `
local draft, epoch, from, at, count = KEYS[4], unpack(ARGV)
if field('epoch') ~= epoch or field('at', '0-0') ~= from or redis.call('HLEN', draft) ~= tonumber(count) then return 0 end
redis.call('HSET', head, 'beat', now())
redis.call('UNLINK', records, changes)
if count ~= '0' then
	redis.call('RENAME', draft, records)
	redis.call('PERSIST', records)
end
arrive(at, '', '')
return 1`)

	releaseScript = redis.NewScript(prelude + `
if field('epoch') ~= ARGV[1] then return 0 end
redis.call('HSET', head, 'beat', '0')
return 1`)
)
