cmake_minimum_required(VERSION 3.13)
project(consumer C)
find_package(approx-evict 0.1 REQUIRED)

add_executable(shared main.c)
target_link_libraries(shared approx-evict::approx-evict)
add_executable(static main.c)
target_link_libraries(static approx-evict::static)
