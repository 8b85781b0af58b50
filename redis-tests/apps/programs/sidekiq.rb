# frozen_string_literal: true

# Usage: sidekiq.rb SOCKET write|drain|read. Reading prints how many jobs Sidekiq finds.
require 'sidekiq'
require 'sidekiq/api'

socket, step = ARGV
Sidekiq.redis = { url: "unix://#{socket}" }

sets = [Sidekiq::ScheduledSet, Sidekiq::RetrySet, Sidekiq::DeadSet].map(&:new)

case step
when 'write'
  job = { 'class' => 'Mail', 'args' => [] }
  %w[default low].each { |queue| 35.times { Sidekiq::Client.push(job.merge('queue' => queue)) } }
  10.times do |id|
    Sidekiq::Client.push(job.merge('at' => Time.now.to_f + 3600))
    Sidekiq::RetrySet.new.schedule(Time.now + 3600, job.merge('jid' => id.to_s))
    Sidekiq::DeadSet.new.kill(Sidekiq.dump_json(job.merge('jid' => id.to_s)))
  end
when 'drain'
  Sidekiq::Queue.all.each { |queue| queue.to_a.each(&:delete) }
  sets.each(&:clear)
else
  puts((Sidekiq::Queue.all + sets).sum(&:size))
end
