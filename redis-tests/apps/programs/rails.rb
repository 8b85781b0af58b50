# frozen_string_literal: true

# Usage: rails.rb SOCKET write|read. Reading prints how many sessions are whole.
require 'active_support/all'
require 'action_dispatch'
require 'redis'

socket, step = ARGV
cache = ActiveSupport::Cache::RedisCacheStore.new(path: socket)
shop = lambda do |env|
  session = env['rack.session']
  session['cart'] = 'full' if step == 'write'
  [200, {}, [session['cart'].to_s]]
end
site = ActionDispatch::Cookies.new(ActionDispatch::Session::CacheStore.new(shop, cache: cache))
browser = Rack::MockRequest.new(site)
jar = "#{socket}.cookies"

if step == 'write'
  100.times { |id| cache.write(['views', 'products/show', "products/#{id}-20261220"], 'page') }
  File.write(jar, Array.new(100) { browser.get('/')['Set-Cookie'].split(';').first }.join("\n"))
else
  puts(File.readlines(jar, chomp: true).count { |cookie| browser.get('/', 'HTTP_COOKIE' => cookie).body == 'full' })
end
